"""Sizing units on one tree, and proving that no other sites or sizes lose less."""
