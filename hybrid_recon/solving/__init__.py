"""Machinery that the tasks share."""
