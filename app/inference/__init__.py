"""Estimates, tests and model fitting on plain arrays. Nothing here knows of a trial."""
