"""The whole trial definition: an outline joined with its design."""
