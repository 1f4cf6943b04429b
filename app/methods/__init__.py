"""Allocation methods, each written once over a batch of parallel trials."""
