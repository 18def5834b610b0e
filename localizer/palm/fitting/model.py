"""The order of fitting: verifiers and error model, the expert, then widths and fusion."""

from dataclasses import replace

import numpy as np

from localizer.method import FitTask, Model
from localizer.palm.fitting.error_model import fit_axis
from localizer.palm.fitting.examples import labelled_atoms
from localizer.palm.fitting.expert import train_expert
from localizer.palm.fitting.tuning import tune
from localizer.palm.fitting.verifier import train_verifier
from localizer.palm.paths import MapPaths
from localizer.palm.settings import Settings


def fit_palm(task: FitTask) -> Model:
    rng, progress = task.rng, task.progress
    settings = Settings()
    # Held-out cells are not even rivals in training: no network has met their rays in any role.
    paths = MapPaths(task.radio_map.take(np.sort(task.split.training)), task.sounder, settings)
    delay, angle = labelled_atoms(paths, settings.front_end, rng, progress)
    arrays = train_verifier(delay, "delay", rng) | train_verifier(angle, "angle", rng)
    matcher = replace(settings.matcher, delay=fit_axis(delay), angle=fit_axis(angle))
    arrays |= train_expert(paths, rng, progress)
    settings = tune(task, replace(settings, matcher=matcher), arrays)
    return Model(settings=settings.to_json(), arrays=arrays)
