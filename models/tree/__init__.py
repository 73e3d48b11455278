"""Branch and bound on the MILP."""
