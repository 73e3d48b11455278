"""From a circuit to the Pyomo model: chains, pieces and ranges."""
