"""The proof that a certificate holds, in whole numbers.

Two searches can find it. `dual_tree` takes the solver's own prices, which are quick, but know no
limits inside a chain. `cone_tree` has a price for all that the checker knows.
"""
