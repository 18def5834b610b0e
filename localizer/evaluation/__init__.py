"""Measure a map as the paper does. `protocol` is the way in, and `systems` lists the methods."""
