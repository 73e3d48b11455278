"""What maps and plots need to know of a grid: its layout, its feeders, and what changes."""
