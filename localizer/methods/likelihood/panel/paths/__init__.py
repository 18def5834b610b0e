"""The paths of a map, as one panel would resolve them."""
