"""Explains why many fixes of a batch are flagged, by finding the slip that would cause it.

A slip is a mistake in how observations were saved, such as swapped I and Q. Each usual slip is
undone on a small sample, which is then located again. The slip that makes the sample fit the map is
named in a message. It is never applied to the caller's observations.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from localizer.arrays import Bools, Ints
from localizer.diagnosis.boresight import turned_localizers
from localizer.diagnosis.faults import sample_faults, spread_rows
from localizer.diagnosis.usual_slips import Slip, usual_slips, without_timing
from localizer.inference.fix import Fixes
from localizer.inference.locating import Localizer
from localizer.radio.observations import Csi, Observations

_SAMPLE_ROWS = 24
_SCREENED_ROWS = 6  # A slip is dropped early if half of this many rows still do not fit.
_SAMPLE_BYTES = 2**25  # Keeps the cost bounded when single observations are very large.
_FEWEST_FLAGGED = 4  # Fewer may be chance, and are too few to tell slips apart.
_SUSPICIOUS_SHARE = 0.15  # With this share flagged, a slip is looked for.
_FITTING_SHARE = 0.75  # With this share `ok`, a sample fits the map.
_LONGEST_CABLE_S = 10e-6


@dataclass(frozen=True)
class _Trial:
    """What came of locating the sample with one slip undone."""

    slip: str
    ok: int
    score: float


def explain_flagged(localizer: Localizer, observations: Observations, fixes: Fixes) -> str | None:
    """Returns a warning about a batch and its fixes, or None if nothing seems wrong.

    There is a warning if the samples have a fault, if undoing a usual slip makes the batch fit
    the map, or if most fixes are `off_map` or `invalid`. Weak signals alone give none, because
    `no_signal` is then the right answer. The cost does not grow with the size of the batch.
    """
    faults = sample_faults(observations)
    flagged = int(np.count_nonzero(fixes.status != "ok"))
    unexplained = int(np.count_nonzero((fixes.status == "off_map") | (fixes.status == "invalid")))
    if faults:
        return " ".join([_counts(fixes)] * (flagged > 0) + faults)
    far_trigger = _far_trigger(localizer, observations)
    if flagged < max(_FEWEST_FLAGGED, _SUSPICIOUS_SHARE * len(fixes)):
        return far_trigger
    distrust = " Do not trust the `ok` fixes among them either." * (flagged < len(fixes))
    if cause := _find_slip(localizer, observations, fixes):
        return f"{_counts(fixes)}{distrust} {cause}"
    if unexplained <= len(fixes) / 2:
        return far_trigger
    if (invalid := np.flatnonzero(fixes.status == "invalid")).size > unexplained / 2:
        ((reason, _),) = Counter(fixes.reason[row] for row in invalid).most_common(1)
        return f"{_counts(fixes)} The commonest reason: {reason}"
    return f"{_counts(fixes)}{distrust} " + (
        far_trigger
        or "None of the usual slips in saving observations explains this. Check that they are from "
        "this station, that the devices were inside its map, and that the array is calibrated."
    )


def explain_untrained(
    localizer: Localizer, observations: Observations, count: int | None = None
) -> str | None:
    """Returns a hint if observations that no model serves look like a trained sounder's.

    `count` is how many their file holds, if these are only some of them.
    """
    if not isinstance(observations, Csi):
        return None
    given, leading = observations.sounder, (count or len(observations), observations.snapshots)
    for trained in (one.sounder for one in localizer.trained if one.sounder.kind == "csi"):
        if trained.antennas != given.antennas and trained.antennas in leading:
            axis = 1 if observations.snapshots == trained.antennas else 0
            return (
                f"Axis {axis} of csi, counted from 0, has the {trained.antennas} antennas of the "
                "trained sounder, so the axes are probably swapped. They must be [observation, "
                "snapshot, antenna, subcarrier]."
            )
        ratio = trained.subcarrier_spacing_hz / given.subcarrier_spacing_hz
        if trained.antennas == given.antennas and abs(ratio / 1000 - 1) < 0.01:
            return "frequency_hz fits the trained sounder if it is in kilohertz. Give it in hertz."
    return None


def _counts(fixes: Fixes) -> str:
    flagged = Counter(fixes.status[fixes.status != "ok"].tolist())
    shares = ", ".join(f"{n / len(fixes):.0%} {status}" for status, n in flagged.most_common())
    return f"{flagged.total() / len(fixes):.0%} of the fixes are flagged ({shares})."


def _far_trigger(localizer: Localizer, observations: Observations) -> str | None:
    """CSI knows delays only modulo a period, so a wrong trigger need not flag its fixes."""
    far_s = abs(observations.trigger_s[abs(observations.trigger_s) > _LONGEST_CABLE_S])
    if len(far_s) <= len(observations) / 2:
        return None
    offsets_s = [abs(one.calibration.correction.delay_offset_s) for one in localizer.trained]
    latest_s = float(localizer.radio_map.first_arrival_s.max()) + max(offsets_s)
    if not 2 * latest_s + 5 * observations.clock_sigma_s < np.median(far_s) < np.inf:
        return None
    return (
        f"trigger_s is about {np.median(far_s):.3g} s, but the map's first arrivals are within "
        f"{latest_s:.3g} s. Check its unit, and that it counts from the transmission."
    )


def _find_slip(localizer: Localizer, observations: Observations, fixes: Fixes) -> str | None:
    row_bytes = sum(values.nbytes for values in observations[:1].to_arrays().values())
    rows = _sample_rows(fixes, min(_SAMPLE_ROWS, max(_SAMPLE_BYTES // row_bytes, 1)))
    sample, before = observations[rows], int(np.count_nonzero(fixes.status[rows] == "ok"))
    # The slip must also cure most of what was flagged, or chance alone could favour one.
    needed = max(_FITTING_SHARE * len(rows), (before + 2 * len(rows)) / 3, before + _FEWEST_FLAGGED)

    def trials(slips: Iterable[Slip], on: Localizer = localizer) -> list[_Trial]:
        tried = (_try(on, fixes.method, *slip) for slip in slips)
        return [one for one in tried if one and one.ok >= needed]

    if needed > len(rows):
        return None
    with np.errstate(all="ignore"):  # Undoing the wrong slip can overflow.
        found = trials(usual_slips(sample))
        if (fixes.status[rows] == "off_map").any():
            for slip, turned in _boresights(localizer, sample, fixes.method):
                found += trials([slip], turned)
            found = found or trials(without_timing(sample))[:1]
    if not found:
        return None
    best = max(found, key=lambda one: one.score)
    return (
        f"The observations fit the map if {best.slip}: {best.ok} of a sample of {len(rows)} are "
        f"then `ok`, instead of {before}. This was not applied. Correct it and locate them again."
    )


def _sample_rows(fixes: Fixes, most: int) -> Ints:
    """Returns an even sample, unless that has too few `off_map` fixes to show that a slip helps."""
    rows, is_off_map = spread_rows(len(fixes), most), fixes.status == "off_map"
    wanted = len(rows) // 3
    if is_off_map[rows].sum() >= wanted or is_off_map.mean() < _SUSPICIOUS_SHARE:
        return rows
    off_map, others = np.flatnonzero(is_off_map), np.flatnonzero(~is_off_map)
    off_map = off_map[spread_rows(len(off_map), wanted)]
    return np.union1d(off_map, others[spread_rows(len(others), len(rows) - len(off_map))])


def _boresights(
    localizer: Localizer, sample: Observations, method: str
) -> Iterator[tuple[Slip, Localizer]]:
    stated_deg = localizer.radio_map.boresight_deg
    trained = localizer.choose(sample.sounder, method)
    for facing_deg, turned in turned_localizers(localizer, trained, sample):
        text = (
            f"the array's boresight is about {facing_deg:.0f}°, and not the map's {stated_deg:g}°"
        )
        yield (text, sample), turned


def _try(localizer: Localizer, method: str, slip: str, undone: Observations) -> _Trial | None:
    screened = localizer.locate_all(
        undone[spread_rows(len(undone), _SCREENED_ROWS)], method=method, threads=1
    )
    if _fits(screened).mean() <= 0.5:
        return None
    fixes = localizer.locate_all(undone, method=method, threads=1)
    return _Trial(slip, int(_fits(fixes).sum()), float(np.nanmean(fixes.score)))


def _fits(fixes: Fixes) -> Bools:
    """Without calibration for its condition a fix is never `off_map`, so its `ok` says nothing."""
    return (fixes.status == "ok") & np.isfinite(fixes.radius_m)
