"""Bounds from prices: the MILP's Lagrangian dual, which a large network solves faster."""
