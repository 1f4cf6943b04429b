"""Urnwise: randomization for adaptive clinical trials."""

__version__ = "0.1.0"
