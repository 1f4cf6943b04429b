"""Group sequential monitoring: statistics, boundaries, decisions and what a look reports."""
