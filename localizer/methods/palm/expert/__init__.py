"""The dense expert: a network that compares the whole power map with a map cell."""
