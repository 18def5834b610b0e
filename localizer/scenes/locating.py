"""The stations of one scene, ready to fuse and to track without a database."""

import math
from collections.abc import Mapping

import numpy as np

from localizer.arrays import Ints, chunks_of
from localizer.calibration.conformal import require_alpha
from localizer.errors import InputError
from localizer.inference.locating import Localizer, Ready
from localizer.parallel import in_threads
from localizer.scenes.calibration.records import SceneCalibration
from localizer.scenes.captures import SceneCaptures
from localizer.scenes.estimates import (
    Estimate,
    fused_estimate,
    smoothed_estimates,
    tracked_estimates,
)
from localizer.scenes.filter.belief import Belief
from localizer.scenes.fixes import SceneFix, SceneFixes
from localizer.scenes.hearing import hear, ready_for

_ROWS_PER_TASK = 32


class SceneLocalizer:
    """Safe to share between threads. Without a calibration, every radius is infinite."""

    stations: Mapping[str, Localizer]
    calibration: SceneCalibration

    def __init__(
        self, stations: Mapping[str, Localizer], calibration: SceneCalibration | None = None
    ) -> None:
        self.stations, self.calibration = stations, calibration or SceneCalibration()

    def fuse(
        self, captures: SceneCaptures, *, alpha: float = 0.1, threads: int | None = None
    ) -> SceneFixes:
        """One fix for each row, from all the stations that captured it."""
        require_alpha(alpha)
        ready = self.set_up(captures)

        def work(rows: Ints) -> list[Estimate]:
            return [fused_estimate(one) for one in hear(ready, captures, rows, self.calibration)]

        parts = in_threads(work, chunks_of(np.arange(len(captures)), _ROWS_PER_TASK), threads)
        return SceneFixes(tuple(self._fix(one, alpha) for part in parts for one in part))

    def track(
        self,
        captures: SceneCaptures,
        beliefs: Mapping[str, Belief] | None = None,
        *,
        alpha: float = 0.1,
        smooth: bool = False,
        threads: int | None = None,
    ) -> tuple[SceneFixes, dict[str, Belief]]:
        """One fix for each row, and each device's belief after its last row.

        A fix also uses its device's earlier captures, and with `smooth` its later ones too. To go
        on where an earlier call stopped, pass its `beliefs`. A capture that is older than its
        device's belief is only fused, and leaves the belief as it was.
        """
        require_alpha(alpha)
        by_device, ready = captures.rows_by_device(), self.set_up(captures)

        def work(device: str) -> tuple[list[Estimate], Belief]:
            rows, start = by_device[device], (beliefs or {}).get(device)
            assert captures.time_s is not None
            heard = hear(ready, captures, rows, self.calibration)
            timed = zip(heard, captures.time_s[rows].tolist(), strict=True)
            start = Belief.unknown() if start is None else start
            clock = self.calibration.clock
            estimates, belief, steps = tracked_estimates(timed, start, clock, keep_steps=smooth)
            return smoothed_estimates(estimates, steps, clock), belief

        fixes: dict[int, SceneFix] = {}
        last: dict[str, Belief] = {}
        for device, (estimates, belief) in zip(
            by_device, in_threads(work, list(by_device), threads), strict=True
        ):
            fixes |= {
                row: self._fix(one, alpha)
                for row, one in zip(by_device[device].tolist(), estimates, strict=True)
            }
            if len(belief):  # A device with only invalid rows has no track yet.
                last[device] = belief
        return SceneFixes(tuple(fixes[row] for row in range(len(captures)))), last

    def set_up(self, captures: SceneCaptures) -> dict[str, Ready]:
        """The model of each station that captured anything. Raises if one cannot serve."""
        if unknown := sorted(captures.by_station.keys() - self.stations.keys()):
            raise InputError(
                f"{unknown[0]} is not one of the scene's stations. "
                f"Choose from {', '.join(sorted(self.stations))}."
            )
        return {
            name: ready_for(name, self.stations[name], batch)
            for name, batch in captures.by_station.items()
            if captures.is_captured(name).any()
        }

    def _fix(self, estimate: Estimate, alpha: float) -> SceneFix:
        per_spread, basis = self.calibration.radius_per_spread(estimate.situation, alpha)
        reason = estimate.reason
        if math.isinf(per_spread) and not reason:
            reason = self.calibration.why_no_radius(alpha)
        x_m, y_m, bias_ns, velocity_x_m_s, velocity_y_m_s = estimate.state.tolist()
        return SceneFix(
            x_m=x_m,
            y_m=y_m,
            radius_m=per_spread * estimate.spread_m,
            status=estimate.status,
            kind=estimate.kind,
            alpha=alpha,
            basis=basis,
            clock_bias_s=bias_ns * 1e-9,
            velocity_x_m_s=velocity_x_m_s,
            velocity_y_m_s=velocity_y_m_s,
            track_length=estimate.track_length,
            parts=estimate.parts,
            reason=reason,
        )
