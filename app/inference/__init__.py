"""Statistics on a trial's outcomes, over a batch of parallel trials."""
