"""From an observation to a fix: a position with its radius and status."""
