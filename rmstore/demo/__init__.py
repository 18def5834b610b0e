"""The bundled scene, and the whole job run on it."""
