"""Each station's own fixes, and two ways to make one position of them without fusing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Bools, Floats, Ints
from localizer.evaluation.scenes.positions import Positions
from localizer.inference.locating import Localizer
from localizer.radio.observations import Csi
from localizer.scenes.captures import SceneCaptures

_LEAST_RADIUS_M = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class SingleFixes:
    """Stations are in the captures' order. Where one has no capture, its numbers are NaN."""

    xy_m: Floats  # [row, station, xy]
    radius_m: Floats  # [row, station]
    snr_db: Floats  # [row, station]
    is_ok: Bools  # [row, station]

    @classmethod
    def locate(
        cls, stations: Mapping[str, Localizer], captures: SceneCaptures, alpha: float
    ) -> Self:
        """Locate every capture at its own station, without the other stations."""
        shape = (len(captures), len(captures.by_station))
        xy_m, is_ok = np.full((*shape, 2), np.nan), np.zeros(shape, bool)
        radius_m, snr_db = np.full(shape, np.nan), np.full(shape, np.nan)
        for column, (name, batch) in enumerate(captures.by_station.items()):
            if (rows := captures.is_captured(name)).any():
                fixes = stations[name].locate_all(batch[rows], alpha=alpha, method="likelihood")
                xy_m[rows, column], radius_m[rows, column] = fixes.xy_m, fixes.radius_m
                snr_db[rows, column], is_ok[rows, column] = fixes.snr_db, fixes.status == "ok"
        return cls(xy_m=xy_m, radius_m=radius_m, snr_db=snr_db, is_ok=is_ok)

    @property
    def loudest_station(self) -> Ints:
        """[row]: the station with the highest SNR."""
        return np.where(np.isnan(self.snr_db), -np.inf, self.snr_db).argmax(axis=1)

    @property
    def weight(self) -> Floats:
        """[row, station]: one over the squared radius, or zero for a flagged fix."""
        return np.where(self.is_ok, np.maximum(self.radius_m, _LEAST_RADIUS_M) ** -2.0, 0)

    def loudest(self) -> Positions:
        at = np.arange(len(self.xy_m)), self.loudest_station
        return Positions(xy_m=self.xy_m[at], radius_m=self.radius_m[at], is_flagged=~self.is_ok[at])

    def averaged(self) -> Positions:
        """Return the weighted mean, with the radius that independent normal errors would give it.

        Where no fix has any weight, the loudest station answers.
        """
        loudest, total = self.loudest(), self.weight.sum(axis=1)
        has_weight = total > 0
        total = np.where(has_weight, total, 1)
        mean_m = np.einsum("rs,rsx->rx", self.weight, np.nan_to_num(self.xy_m)) / total[:, None]
        return Positions(
            xy_m=np.where(has_weight[:, None], mean_m, loudest.xy_m),
            radius_m=np.where(has_weight, total**-0.5, loudest.radius_m),
            is_flagged=~has_weight & loudest.is_flagged,
        )


def only_at(captures: SceneCaptures, station: Ints) -> SceneCaptures:
    """Return the captures as if each row had reached only one station, given by its number."""
    by_station = {}
    for column, (name, batch) in enumerate(captures.by_station.items()):
        assert isinstance(batch, Csi)
        is_kept = (station == column)[:, None, None, None]
        by_station[name] = replace(batch, csi=np.where(is_kept, batch.csi, np.nan))
    return replace(captures, by_station=by_station)
