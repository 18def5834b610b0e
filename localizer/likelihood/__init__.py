"""Scores the observation itself under each cell, and under points between the cells."""

from localizer.likelihood.estimator import Likelihood

__all__ = ["Likelihood"]
