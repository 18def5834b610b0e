"""Draws maps, fixes and observations. Matplotlib is slow to load, so import these when needed."""
