"""Bounds on reliability by sections and on N-1, for any node of the search tree."""
