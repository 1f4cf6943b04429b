"""Model fitting, for many trials at once."""
