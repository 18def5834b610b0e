"""Training a method, measuring its radius, and fitting how a station differs from its map."""
