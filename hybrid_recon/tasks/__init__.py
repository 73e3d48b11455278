"""What users ask for: the places where the models and the heuristics meet."""
