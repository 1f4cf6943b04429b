"""Measurements behind docs/reference/performance.md. Each prints ratios from one run."""
