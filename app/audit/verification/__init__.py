"""Checking a log, from the database or from a bundle."""
