"""What the owner has: buses, branches, switches, and their checks."""
