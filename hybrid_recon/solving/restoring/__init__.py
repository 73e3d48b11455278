"""Isolating a fault, and bringing supply back."""
