"""Trains the dense expert to rank a simulated cell's neighbours above other cells.

The rendered cell itself is never a candidate, as no real query has a cell of its own.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch.nn import functional

from localizer.arrays import Floats, Ints
from localizer.methods.palm.expert.embedding import KNEES, canvas_of, embed
from localizer.methods.palm.expert.network import (
    INPUT_CHANNELS,
    LINEAR_CHANNEL,
    LINEAR_UNIT,
    MARGIN,
    condition_of,
    inputs_of,
)
from localizer.methods.palm.fitting.descent import Weights, minimize, random_weights
from localizer.methods.palm.fitting.examples import mostly, random_condition
from localizer.methods.palm.matching.paths import MapPaths
from localizer.methods.palm.window import windows_of
from localizer.progress import Progress
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Sounder

HIDDEN_CHANNELS = 8
_STATE_WIDTH = 16
_STEPS_BY_CELLS = {0: 20, 120: 40, 280: 130, 500: 600, 1200: 700, 4000: 2000}  # Interpolated.
_STEP_PIXELS = 16 * 64  # Larger power maps get fewer steps, so that training takes no longer.
_LEARNING_RATE = 1e-2
# A step has a few groups. Each has one condition, and queries and candidates around one place.
_GROUPS, _QUERIES, _NEAR, _FAR = 3, 10, 72, 24
# A training window's length, and its lead before the first arrival, in resolution bins.
_SPAN, _LEAD = 32, 2
_SHIFT_ERROR = 0.1  # resolution bins; the matcher's usual error in an unaligned window's shift
_SNR_ERROR_DB = 1.0
_CREDIT_POWER = 5  # A candidate d away earns (1 + d² / 2 spacing²) to minus this power.


class _Group(NamedTuple):
    inputs: Floats  # [query, channel, delay, beam]
    condition: Floats  # [query, feature]
    embeddings: Floats  # [candidate, channel · pixel]
    log_credit: Floats  # [query, candidate]: how good an answer each candidate is
    own_cell_penalty: Floats  # [query, candidate]: very negative for the query's own cell, else 0


def train_expert(
    paths: MapPaths, rng: np.random.Generator, progress: Progress
) -> dict[str, Floats]:
    """Train the network, and return the arrays that `Expert` loads."""
    sounder, tree = _training_sounder(paths.sounder), KDTree(paths.radio_map.xy_m)
    share = min(1.0, _STEP_PIXELS / (sounder.antennas * sounder.delay_count))
    wanted = np.interp(len(paths), list(_STEPS_BY_CELLS), list(_STEPS_BY_CELLS.values()))
    steps = max(_STEPS_BY_CELLS[0], int(share * wanted))

    def loss_at(weights: Weights, step: int) -> torch.Tensor:
        groups = [_draw_group(paths, sounder, tree, rng) for _ in range(_GROUPS)]
        inputs, condition = (
            torch.from_numpy(np.concatenate([one[part] for one in groups])) for part in range(2)
        )
        encoded = encode(weights, inputs, condition).flatten(1).chunk(_GROUPS)
        progress("Training PALM's dense expert", step + 1, steps)
        return torch.stack([_loss(*pair) for pair in zip(encoded, groups, strict=True)]).mean()

    trained = minimize(loss_at, initial_weights(rng), steps, _LEARNING_RATE)
    return {f"expert.{name}": values for name, values in trained.items()}


def initial_weights(rng: np.random.Generator) -> dict[str, Floats]:
    """Return weights for which the expert computes about a tempered Gamma likelihood.

    That is y·x/(1 + x) − log(1 + x) for the observed power y and the predicted signal x. Training
    then only has to learn corrections to it.
    """
    hidden, channels = HIDDEN_CHANNELS, len(KNEES)
    skip = np.zeros((channels, INPUT_CHANNELS))
    skip[0, LINEAR_CHANNEL] = LINEAR_UNIT
    bias, log_gain = np.full(channels, -1.2), np.full(channels, math.log(0.3))
    return {
        "state.weight": random_weights(rng, (3, _STATE_WIDTH), 6),
        "state.bias": rng.normal(0, 0.3, _STATE_WIDTH),
        "controls.weight": np.zeros((_STATE_WIDTH, 2 * hidden + 2 * channels)),
        "controls.bias": np.concatenate([np.zeros(2 * hidden), bias, log_gain]),
        "first": random_weights(rng, (hidden, INPUT_CHANNELS, 3, 3), 9 * INPUT_CHANNELS),
        "second": random_weights(rng, (hidden, hidden, 3, 3), 9 * hidden),
        "head": np.zeros((channels, hidden)),
        "skip": skip,
    }


def encode(weights: Weights, inputs: torch.Tensor, condition: torch.Tensor) -> torch.Tensor:
    """Return [query, channel, delay, beam]. This is `Expert.encode` for a batch, in torch."""
    state = torch.tanh(condition @ weights["state.weight"] + weights["state.bias"])
    controls = (state @ weights["controls.weight"] + weights["controls.bias"])[..., None, None]
    hidden, channels = len(weights["first"]), len(KNEES)
    first_bias, second_bias, bias, log_gain = controls.split([hidden] * 2 + [channels] * 2, dim=1)
    first = (functional.conv2d(inputs, weights["first"]) + first_bias).relu()
    second = (functional.conv2d(first, weights["second"]) + second_bias).relu()
    centre = inputs[..., MARGIN:-MARGIN, MARGIN:-MARGIN]
    head = weights["head"] @ second.flatten(2) + weights["skip"] @ centre.flatten(2)
    return (head.unflatten(2, centre.shape[2:]) + bias) * log_gain.exp()


def _loss(encoded: torch.Tensor, group: _Group) -> torch.Tensor:
    """Return minus the log of the expected credit, under the softmax over the candidates."""
    scores = encoded @ torch.from_numpy(group.embeddings).T + torch.from_numpy(
        group.own_cell_penalty
    )
    return -(scores.log_softmax(1) + torch.from_numpy(group.log_credit)).logsumexp(1).mean()


def _training_sounder(sounder: Sounder) -> Sounder:
    """Return a sounder of short aligned power maps to train on.

    The network sees only a few pixels at a time, so what it learns there holds for any window.
    """
    step = sounder.delay_step_s * sounder.bandwidth_hz
    step *= max(1, int(0.25 / step))
    return replace(
        sounder,
        kind="power",
        delay_step_s=step / sounder.bandwidth_hz,
        delay_count=max(8, round(_SPAN / step)),
        first_arrival_aligned=True,
    )


def _draw_group(
    paths: MapPaths, sounder: Sounder, tree: KDTree, rng: np.random.Generator
) -> _Group:
    radio_map, own = paths.radio_map, paths.sounder
    _, near = tree.query(radio_map.xy_m[rng.integers(len(paths))], min(_NEAR, len(paths)))
    candidates = np.concatenate([near, rng.integers(len(paths), size=_FAR)])
    queries = rng.choice(near[: 3 * _QUERIES], _QUERIES)
    aligned = own.kind == "power" and mostly(own.first_arrival_aligned, rng)
    sounder = replace(
        sounder,
        delay_start_s=-(_LEAD + rng.random()) / own.bandwidth_hz,
        has_profile=own.kind == "power" and mostly(own.has_profile, rng),
    )
    maps = simulate(radio_map, queries, sounder, random_condition(rng), rng)
    maps = maps.with_values(snr_db=maps.snr_db + rng.normal(0, _SNR_ERROR_DB))
    windows = list(windows_of(maps, sounder, paths.expected_s))
    shifts = rng.normal(0, 0 if aligned else _SHIFT_ERROR, len(candidates))
    embeddings = embed(paths.joint, candidates, shifts, canvas_of(windows[0]))
    return _Group(
        inputs=np.stack([inputs_of(window) for window in windows]),
        condition=np.stack([condition_of(window) for window in windows]),
        embeddings=embeddings.reshape(len(candidates), -1),
        log_credit=_log_credit(paths, queries, candidates),
        own_cell_penalty=np.where(queries[:, None] == candidates, np.float32(-1e4), np.float32(0)),
    )


def _log_credit(paths: MapPaths, queries: Ints, candidates: Ints) -> Floats:
    xy_m = paths.radio_map.xy_m
    squared_m = ((xy_m[queries, None] - xy_m[candidates]) ** 2).sum(axis=2)
    away = squared_m / (2 * paths.radio_map.spacing_m**2)
    return -_CREDIT_POWER * np.log1p(away, dtype=np.float32)
