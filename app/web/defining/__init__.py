"""The form that defines a trial: its fields, and the way from a definition to it and back."""
