"""The HTTP interface: parse, call a use case, present."""
