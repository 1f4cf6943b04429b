"""Designs that balance the arms on covariates, and use no outcomes."""
