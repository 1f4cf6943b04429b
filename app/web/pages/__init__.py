"""The console's pages, a module per task."""
