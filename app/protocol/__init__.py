"""The whole trial definition, with its design, and its history."""
