"""The order of fitting: verifiers and error model, the expert, then widths and fusion."""

from dataclasses import replace

import numpy as np

from localizer.holdout import Split
from localizer.method import Model
from localizer.palm.fitting.error_model import fit_axis
from localizer.palm.fitting.examples import labelled_atoms
from localizer.palm.fitting.expert import train_expert
from localizer.palm.fitting.tuning import tune
from localizer.palm.fitting.verifier import train_verifier
from localizer.palm.paths import MapPaths
from localizer.palm.settings import Settings
from localizer.progress import Progress
from localizer.radiomap import RadioMap
from localizer.sounder import Sounder


def fit_model(
    radio_map: RadioMap,
    sounder: Sounder,
    split: Split,
    rng: np.random.Generator,
    progress: Progress,
) -> Model:
    settings = Settings()
    # Held-out cells are not even rivals in training: no network has met their rays in any role.
    paths = MapPaths(radio_map.take(np.sort(split.training)), sounder, settings)
    delay, angle = labelled_atoms(paths, settings.front_end, rng, progress)
    arrays = train_verifier(delay, "delay", rng) | train_verifier(angle, "angle", rng)
    matcher = replace(settings.matcher, delay=fit_axis(delay), angle=fit_axis(angle))
    arrays |= train_expert(paths, rng, progress)
    settings = replace(settings, matcher=matcher)
    settings = tune(radio_map, split.tuning, sounder, settings, arrays, rng, progress)
    return Model(settings=settings.to_json(), arrays=arrays)
