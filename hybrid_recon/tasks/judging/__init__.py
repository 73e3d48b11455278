"""The tasks that judge someone's claim or certificate."""
