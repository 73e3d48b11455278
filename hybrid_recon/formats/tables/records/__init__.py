"""From the cells of a bus table and a branch table to a network's records."""
