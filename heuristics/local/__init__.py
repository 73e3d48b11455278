"""Searches that move a few switches at a time."""
