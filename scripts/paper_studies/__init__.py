"""Regenerates the tables and charts of docs/explanation/studies.md: `python -m scripts.paper_studies`."""
