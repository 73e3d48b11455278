"""Searches that prove their result by going through every case that could matter."""
