"""The types of outcome, a module for each. No other package asks which type it has."""
