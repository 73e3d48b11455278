"""The network in per unit: its graph, its switch states and its load cases."""
