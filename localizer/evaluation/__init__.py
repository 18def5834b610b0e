"""Measures a map's accuracy as the paper does. Start at `protocol`; `systems` lists the methods."""
