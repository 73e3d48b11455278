"""From a configuration to its score, and what the threads of a solve share."""
