"""One question about a network: its measures, objective, caps and decisions."""
