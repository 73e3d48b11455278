"""The hybrid for switches, sites and sizes together."""
