"""Regenerates the tables and charts of docs/studies.md: `python -m scripts.paper_studies`."""
