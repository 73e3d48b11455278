"""Choosing a configuration for each period of a load profile."""
