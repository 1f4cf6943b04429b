"""The `urnwise` command."""
