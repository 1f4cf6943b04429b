"""What can happen to a trial, and who may do and see what."""
