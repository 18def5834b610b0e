"""Finds the paths in an observation: marginals, then super-resolution, then the verifier."""
