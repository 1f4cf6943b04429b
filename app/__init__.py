"""Urnwise: randomization for adaptive clinical trials."""

__version__ = "0.2.0"
