"""Captures with true positions: which can be used, and which are fitted to or scored on."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Bools, Floats, Ints, chunks_of
from localizer.errors import InputError
from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Model
from localizer.parallel import CHUNK
from localizer.preparation.cleaning import prepare
from localizer.radio.observations import Observations
from localizer.radio.ports import with_ports_of
from localizer.radio.sounder import Sounder

MIN_POSITIONS = 15
MAX_FITTING_POSITIONS = 900
_FITTING_SHARE = 0.5
_ON_MAP_SPACINGS = 3.0
_FITTED_KEY = "fitted_xy_m"
_SAME_POSITION_M = 0.02


def labelled_captures(
    radio_map: RadioMap, sounder: Sounder, captures: Sequence[Observations]
) -> list[Observations]:
    """The captures that are usable, labelled and on the map, in the sounder's port order."""
    kept, given, labelled = [], 0, 0
    for batch in captures:
        theirs = batch.sounder.at_carrier(radio_map.carrier_hz)
        is_undescribed = theirs.panel is None and sounder.matches_but_for_panel(theirs)
        if not (is_undescribed or sounder.matches(theirs)):
            raise InputError(
                f"These captures are {batch.sounder}, but the model is for {sounder}. "
                "Calibrate one sounder at a time."
            )
        given += len(batch)
        batch = with_ports_of(
            sounder, batch[np.isfinite(batch.x_m + batch.y_m)], radio_map.carrier_hz
        )
        if len(batch):
            batch = batch[np.concatenate([prepare(one).usable for one in chunks_of(batch, CHUNK)])]
        labelled += len(batch)
        kept.append(batch[is_on_map(radio_map, batch.true_xy_m)])
    on_map = sum(map(len, kept))
    if not labelled:
        raise InputError(
            f"None of the {given} captures is usable and has a true position. "
            "Save x_m and y_m with them."
        )
    if on_map < labelled / 2:
        raise InputError(
            f"{labelled - on_map} of {labelled} true positions lie outside the map. "
            "Give x_m and y_m in metres, in the scene's frame."
        )
    reasons = {
        "unusable or without a position": given - labelled,
        "outside the map": labelled - on_map,
    }
    for reason, count in reasons.items():
        if count:
            warnings.warn(f"Left out {count} of {given} captures: {reason}.", stacklevel=3)
    return [batch for batch in kept if len(batch)]


def split_by_position(
    captures: Sequence[Observations], seed: int
) -> tuple[list[Observations], list[Observations]]:
    """The captures to fit to, and those to score on. No position is among both."""
    xy_m = np.concatenate([batch.true_xy_m for batch in captures])
    positions_m, position = np.unique(xy_m.round(2), axis=0, return_inverse=True)
    if len(positions_m) < MIN_POSITIONS:
        raise InputError(
            f"The captures come from {len(positions_m)} positions. Calibration needs at least "
            f"{MIN_POSITIONS}, and some hundreds across the map for a tight radius."
        )
    count = min(MAX_FITTING_POSITIONS, round(_FITTING_SHARE * len(positions_m)))
    fits = hash_ranks(positions_m, seed)[position.ravel()] < count
    by_batch = np.split(fits, np.cumsum([len(batch) for batch in captures])[:-1])
    pairs = list(zip(captures, by_batch, strict=True))
    return (
        [batch[rows] for batch, rows in pairs if rows.any()],
        [batch[~rows] for batch, rows in pairs if not rows.all()],
    )


def hash_ranks(xy_m: Floats, seed: int) -> Ints:
    """[position]: a random order that is the same for all stations that share a drive test."""
    digests = [hashlib.sha256(f"{seed} {x} {y}".encode()).digest() for x, y in xy_m.tolist()]
    return np.argsort(np.argsort(np.array(digests)))


def rows_where(
    captures: Sequence[Observations], is_wanted: Callable[[Floats], Bools]
) -> list[Observations]:
    """The captures whose true positions [capture, xy] are wanted, without any empty batch."""
    wanted = [(batch, is_wanted(batch.true_xy_m)) for batch in captures]
    return [batch if rows.all() else batch[rows] for batch, rows in wanted if rows.any()]


def evenly_thinned(captures: Sequence[Observations], most: int) -> list[Observations]:
    """About `most` of the captures at most, from all over each batch."""
    stride = max(-(-sum(map(len, captures)) // most), 1)
    return [batch[::stride] for batch in captures]


def is_on_map(radio_map: RadioMap, xy_m: Floats) -> Bools:
    distance_m, _ = KDTree(radio_map.xy_m, balanced_tree=False).query(xy_m)
    return distance_m <= _ON_MAP_SPACINGS * radio_map.spacing_m


def remembering(model: Model, fitting: Sequence[Observations]) -> Model:
    """The model with the positions that it was fitted to, so that nothing is scored on them."""
    xy_m = np.unique(np.concatenate([batch.true_xy_m for batch in fitting]), axis=0)
    return replace(model, arrays={**model.arrays, _FITTED_KEY: xy_m})


def was_fitted_to(radio_map: RadioMap, model: Model, xy_m: Floats) -> Bools:
    """[position]: whether the map or the model's calibration was fitted to a capture there."""
    return was_learned_from(radio_map, xy_m) | _is_among(model.arrays.get(_FITTED_KEY), xy_m)


def was_learned_from(radio_map: RadioMap, xy_m: Floats) -> Bools:
    """[position]: whether the map has learned from a capture there."""
    return _is_among(radio_map.learned.xy_m if radio_map.learned else None, xy_m)


def without_learned(radio_map: RadioMap, captures: Sequence[Observations]) -> list[Observations]:
    """The captures from positions that the map has not learned from."""
    return rows_where(captures, lambda xy_m: ~was_learned_from(radio_map, xy_m))


def _is_among(known_xy_m: Floats | None, xy_m: Floats) -> Bools:
    is_among, is_given = np.zeros(len(xy_m), bool), np.isfinite(xy_m).all(axis=1)
    if known_xy_m is not None:
        is_among[is_given] = KDTree(known_xy_m).query(xy_m[is_given])[0] < _SAME_POSITION_M
    return is_among
