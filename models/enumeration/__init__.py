"""Exact searches that go through configurations, or sequences of them."""
