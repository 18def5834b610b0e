"""The likelihood method: it scores the observation itself at each position on the map."""
