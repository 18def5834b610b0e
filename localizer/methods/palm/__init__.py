"""PALM: super-resolve an observation into path atoms, and match them to a radio map."""

from localizer.methods.palm.estimator import Palm
from localizer.methods.palm.settings import Variant

__all__ = ["Palm", "Variant"]
