"""The bundled scene, and the whole job run on it."""

from rmstore.demo.scene import BORESIGHT_DEG, load_scene

__all__ = ["BORESIGHT_DEG", "load_scene"]
