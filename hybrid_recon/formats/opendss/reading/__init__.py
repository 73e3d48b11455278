"""Turning the circuit that the OpenDSS engine holds into our records."""
