"""Running an installation: start-up, backups, keys and the demo."""
