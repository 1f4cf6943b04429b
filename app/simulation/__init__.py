"""Runs a design on made-up patients, to learn how it behaves before it meets a real one."""
