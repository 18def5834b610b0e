"""Fits a PALM model: the verifiers and error models, then the expert, then the tuned settings."""

from dataclasses import replace

import numpy as np

from localizer.methods.interface import FitTask, Model
from localizer.methods.palm.fitting.error_model import fit_axis
from localizer.methods.palm.fitting.examples import labelled_atoms
from localizer.methods.palm.fitting.expert import train_expert
from localizer.methods.palm.fitting.tuning import tune
from localizer.methods.palm.fitting.verifier import train_verifier
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.settings import Settings


def fit_palm(task: FitTask) -> Model:
    rng, progress = task.rng, task.progress
    settings = Settings(level_neighbours=True)
    # Held-out cells are left out altogether, so no network sees their rays even as a wrong answer.
    paths = MapPaths(task.radio_map.take(np.sort(task.split.training)), task.sounder, settings)
    delay, angle = labelled_atoms(paths, settings.front_end, rng, progress)
    arrays = train_verifier(delay, "delay", rng) | train_verifier(angle, "angle", rng)
    matcher = replace(settings.matcher, delay=fit_axis(delay), angle=fit_axis(angle))
    arrays |= train_expert(paths, rng, progress)
    settings = tune(task, replace(settings, matcher=matcher), arrays)
    return Model(settings=settings.to_json(), arrays=arrays)
