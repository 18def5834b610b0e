"""From the filter's steps to positions with a spread, before any radius is put on them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from localizer.arrays import Floats
from localizer.inference.fix import Status
from localizer.scenes.calibration.records import Situation
from localizer.scenes.filter.belief import BIAS_NS, STATE, VELOCITY_X, Belief
from localizer.scenes.filter.motion import ClockModel
from localizer.scenes.filter.steps import Step, fuse, smoothed, step
from localizer.scenes.fixes import Kind, StationPart
from localizer.scenes.hearing import Heard

_SETTLED_CAPTURES = 3  # A track that is shorter has the errors of a fused fix, and its radius.


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    state: Floats  # [state]; NaN for what is not known
    spread_m: float
    status: Status
    kind: Kind
    situation: Situation  # Whose radius it gets.
    track_length: int
    parts: tuple[StationPart, ...]
    reason: str = ""


def fused_estimate(heard: Heard) -> Estimate:
    if not heard.hearings:
        return _invalid(heard, "fused")
    return _estimate(heard, fuse(heard.hearings), "fused")


def tracked_estimates(
    rows: Iterable[tuple[Heard, float]],
    belief: Belief,
    clock: ClockModel,
    *,
    keep_steps: bool = True,
) -> tuple[list[Estimate], Belief, dict[int, Step]]:
    """For one device's transmissions with their times, in order.

    Also returns its last belief, and by row the steps that `smoothed_estimates` needs.
    """
    estimates: list[Estimate] = []
    steps: dict[int, Step] = {}
    for heard, time_s in rows:
        if not heard.hearings:
            estimates.append(_invalid(heard, "tracked"))
        elif time_s < belief.time_s:
            reason = "This capture is older than the device's track, so it was located on its own."
            estimates.append(replace(fused_estimate(heard), reason=reason))
        else:
            done = step(belief, heard.hearings, time_s, clock)
            belief = done.belief
            if keep_steps:  # Without the captures, which take much memory.
                steps[len(estimates)] = replace(done, hearings=())
            estimates.append(_estimate(heard, done, "tracked"))
    return estimates, belief, steps


def smoothed_estimates(
    tracked: list[Estimate], steps: dict[int, Step], clock: ClockModel
) -> list[Estimate]:
    """The same estimates, given the device's later transmissions too."""
    estimates = list(tracked)
    for row, belief in zip(steps, smoothed(list(steps.values()), clock), strict=True):
        estimates[row] = _smoothed(tracked[row], belief, len(steps))
    return estimates


def _smoothed(estimate: Estimate, belief: Belief, captures: int) -> Estimate:
    state, spread_m = belief.centre()
    situation = estimate.situation
    if captures >= _SETTLED_CAPTURES:
        situation = replace(situation, kind="smoothed")
    state[np.isnan(estimate.state)] = math.nan
    return replace(estimate, state=state, spread_m=spread_m, kind="smoothed", situation=situation)


def _estimate(heard: Heard, done: Step, kind: Kind) -> Estimate:
    state, spread_m = done.belief.centre()
    if kind == "fused":
        state[VELOCITY_X:] = math.nan
    if not any(math.isfinite(one.clock_sigma_s) for one in done.hearings):
        state[BIAS_NS] = math.nan
    status: Status = "ok" if done.is_explained else "off_map"
    is_settled = done.belief.captures >= _SETTLED_CAPTURES
    return Estimate(
        state=state,
        spread_m=spread_m,
        status=status if done.hearings[0].evidence.is_heard else "no_signal",
        kind=kind,
        situation=Situation(
            kind=kind if is_settled else "fused", several_stations=len(heard.hearings) > 1
        ),
        track_length=done.belief.captures,
        parts=_parts(
            heard,
            dict(zip((one.station for one in done.hearings), done.agreement.tolist(), strict=True)),
        ),
    )


def _invalid(heard: Heard, kind: Kind) -> Estimate:
    reason = "No station has a capture of this row."
    if heard.invalid:
        reason = "Every capture of this row holds unusable numbers, such as infinity or only zeros."
    return Estimate(
        state=np.full(STATE, math.nan),
        spread_m=math.nan,
        status="invalid",
        kind=kind,
        situation=Situation(kind="fused", several_stations=False),
        track_length=0,
        parts=_parts(heard, {}),
        reason=reason,
    )


def _parts(heard: Heard, agreement: dict[str, float]) -> tuple[StationPart, ...]:
    parts = [
        StationPart(station=station, role="invalid", agreement=math.nan, snr_db=math.nan)
        for station in heard.invalid
    ]
    for one in heard.hearings:
        part = StationPart(
            station=one.station, role="silent", agreement=math.nan, snr_db=one.evidence.snr_db
        )
        if one.evidence.is_heard:
            share = min(agreement[one.station], 1.0)
            part = replace(
                part, role="contributed" if share >= 0.5 else "disagreed", agreement=share
            )
        parts.append(part)
    return tuple(sorted(parts, key=lambda part: part.station))
