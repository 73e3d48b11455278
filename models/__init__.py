"""The MILP in Pyomo, its cuts, and the search that closes its gap on HiGHS."""
