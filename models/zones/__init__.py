"""A bound on reliability by sections, for any node of the search tree."""
