"""Exact searches that branch on the paths by which buses are supplied."""
