"""The routes, a module per subject. Docstrings here are the API description."""
