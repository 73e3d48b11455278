"""Campaigns of many runs, their statistics, and the papers' tables."""
