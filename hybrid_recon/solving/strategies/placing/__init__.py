"""The strategies that place generators and capacitors with the switching."""
