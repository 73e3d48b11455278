"""What a campaign's folder keeps, so that it can be resumed and repeated."""
