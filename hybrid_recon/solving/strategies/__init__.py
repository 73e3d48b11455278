"""The ways to answer a study, one in each file. `solving/optimise.py` chooses among them."""
