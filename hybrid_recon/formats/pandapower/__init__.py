"""pandapower nets."""
