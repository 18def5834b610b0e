"""PALM, which finds the paths in an observation and matches them to each map cell's paths.

A path that was found in an observation is called an atom. Start at `pipeline`, which runs the
stages in order. docs/palm.md describes them, and explains the symbols in the comments.
"""

from localizer.methods.palm.estimator import Palm
from localizer.methods.palm.settings import Variant

__all__ = ["Palm", "Variant"]
