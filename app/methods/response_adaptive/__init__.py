"""Designs that adapt to the outcomes in the patient's own stratum."""
