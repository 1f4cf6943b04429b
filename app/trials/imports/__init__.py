"""Importing outcomes from CSV files and workbooks."""
