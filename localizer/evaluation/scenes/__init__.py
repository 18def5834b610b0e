"""Measures fusing and tracking in a scene, beside the obvious alternatives."""
