"""Tables that go with a network: load profiles, claims and runs."""
