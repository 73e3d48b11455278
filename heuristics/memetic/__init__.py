"""`memetic-aco`: an ant colony that learns from its local search and from broken limits."""
