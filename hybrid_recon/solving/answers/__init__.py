"""From a finished search to what its user gets: plans, steps, fronts and reasons."""
