"""A trial's statistics and looks, for one live trial or a batch of simulated ones."""
