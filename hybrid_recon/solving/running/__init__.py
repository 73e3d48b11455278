"""The settings of a search, and the threads and processes that it runs in."""
