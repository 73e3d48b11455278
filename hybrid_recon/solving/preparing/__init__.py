"""From a user's options to a study: objectives, limits and outages."""
