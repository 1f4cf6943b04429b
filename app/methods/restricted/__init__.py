"""Restricted randomization: designs that look only at past assignments."""
