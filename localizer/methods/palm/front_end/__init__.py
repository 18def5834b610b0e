"""From an observation to path atoms: marginals, super-resolution and the verifier."""
