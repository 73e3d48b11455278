"""What stands between a search and its verdict: other programs, coverage and certificates."""
