"""The search methods, on a shared encoding and shared pheromone rules."""
