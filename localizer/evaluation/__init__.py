"""Measure a map the way the paper does: held-out queries, baselines, paired statistics."""

from localizer.evaluation.protocol import evaluate_captures, evaluate_survey
from localizer.evaluation.results import Evaluation, Outcome, Result

__all__ = ["Evaluation", "Outcome", "Result", "evaluate_captures", "evaluate_survey"]
