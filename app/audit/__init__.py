"""The log: its events, their replay and verification, and the bundle."""
