"""Measurements behind docs/performance.md. Each prints ratios from one run."""
