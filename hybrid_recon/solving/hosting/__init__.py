"""Finding how much more generation or load a network can host."""
