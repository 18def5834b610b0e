"""What one labelled capture says about the paths of a map, at the place where it was taken."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from localizer.arrays import Floats
from localizer.methods.likelihood.panel.evidence import PanelEvidence
from localizer.methods.likelihood.panel.fitting.labelled import Labelled
from localizer.methods.likelihood.panel.paths.records import PLACE_AXES, Records, record
from localizer.methods.likelihood.panel.scoring.clutter import clutter_density

# A path has five quantities: its delay in ns, three direction coordinates in bins (see `aperture`),
# and its power in nepers. The first four are its place.
QUANTITIES = PLACE_AXES + 1
DELAY, POWER = 0, PLACE_AXES

GAP = record(  # How one path differs from the map, if the label is right and the clock is exact.
    ray="i8",  # The path's strongest ray, counted among its cell's rays.
    value=("f8", QUANTITIES),  # The capture's less the map's.
    precision=("f8", QUANTITIES),  # 0 for what the capture does not show.
    per_x_m=("f8", QUANTITIES),  # What a device that stood beside its label adds to the value.
    per_y_m=("f8", QUANTITIES),
    is_seen="?",  # Otherwise the path made no peak, which only puts a limit on its power.
)
PEAK = record(  # A peak, with the capture's clock bias and gain taken out.
    value=("f8", QUANTITIES),  # The delay is absolute.
    variance=("f8", PLACE_AXES),
    clutter="f8",  # The density of chance peaks like it, per ns, bin and neper.
    is_surplus="?",  # Whether no traced path made it.
)

_LEAST_PAIR_WEIGHT = 0.3
# What a device's height, its polarization and scattering add to the error of any peak.
_DELAY_SIGMA_NS, _DIRECTION_SIGMA, _POWER_SIGMA = 0.4, 0.002, 0.5
_HIDDEN_WITHIN_BINS = 0.8  # A path this near the peak of another may be part of that peak.
_UNSEEN_VARIANCE = 0.5  # In nepers²: the threshold for a peak is not sharp.
_EARLIEST_PERIODS = 0.2  # Delays repeat. A peak is taken to be at most this far ahead of the map's.


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """One capture against one map. Powers are on the scale of the cell's paths in its table."""

    cell: int
    xy_m: Floats  # [xy]: the likeliest position, given both the label and the capture
    bias_ns: float
    clock_sigma_ns: float
    gaps: Records  # GAP
    peaks: Records  # PEAK, strongest first. `is_surplus` is left to the caller.
    claims: Floats  # [gap, peak]: the probability that the path made the peak
    faintest: float  # The power below which a path makes no peak.


def read(one: Labelled, position_sigma_m: float) -> Reading:
    """Find the device near its label, and pair the capture's peaks with the paths there."""
    evidence, table = one.evidence, one.evidence.table
    cell, xy_m, bias_s = one.settled(position_sigma_m)
    weight, off_bins = evidence.pairings(cell, xy_m, bias_s)
    paths = table.paths[table.offsets[cell] :][: len(weight)]
    # A path's peak also holds the power of the paths that merge into it.
    expected = paths["log_power"] + paths["log_power_per_m"] @ (xy_m - table.xy_m[cell])
    expected -= np.log(paths["resolved"])
    peaks = _peaks(evidence)
    gaps = _paired_gaps(evidence, paths, expected, peaks, weight, off_bins)

    log_gain, bias_ns, bias_variance = _gain_and_bias(one, gaps, bias_s * 1e9)
    faintest = math.log(max(evidence.peaks.threshold - 1, 0.1)) - log_gain
    gaps["value"][:, POWER] -= log_gain
    is_hidden = (off_bins**2).sum(axis=2).min(axis=1) < _HIDDEN_WITHIN_BINS**2
    unseen = ~gaps["is_seen"] & ~is_hidden
    gaps["value"][unseen, POWER], precision = _below(
        faintest - expected[unseen], paths[unseen], evidence
    )
    gaps["precision"][unseen, POWER] = precision

    x_m, y_m = xy_m - one.true_xy_m
    gaps["value"] += x_m * gaps["per_x_m"] + y_m * gaps["per_y_m"]
    gaps["value"][:, DELAY] += bias_ns if math.isfinite(one.clock_sigma_s) else 0
    period_ns = evidence.peaks.period_ns
    earliest_ns = table.first_arrival_ns[cell] - _EARLIEST_PERIODS * period_ns
    delay_ns = peaks["value"][:, DELAY] + evidence.scoring.frame["trigger_ns"] - bias_ns
    peaks["value"][:, DELAY] = earliest_ns + (delay_ns - earliest_ns) % period_ns
    peaks["value"][:, POWER] -= log_gain
    peaks["variance"][:, DELAY] += bias_variance
    return Reading(
        cell=cell,
        xy_m=xy_m,
        bias_ns=bias_ns,
        clock_sigma_ns=one.clock_sigma_s * 1e9,
        gaps=gaps,
        peaks=peaks,
        claims=weight,
        faintest=faintest,
    )


def _peaks(evidence: PanelEvidence) -> Records:
    """As the capture has them, with its clock bias and its gain still in."""
    found, frame = evidence.peaks, evidence.scoring.frame
    peaks = np.zeros(len(found.power), PEAK)
    peaks["value"][:, :POWER] = found.place
    peaks["value"][:, POWER] = np.log(np.maximum(found.power - 1, 0.1))
    floor = np.array([_DELAY_SIGMA_NS, *(_DIRECTION_SIGMA * frame["width_wavelengths"][1:])])
    by_noise = frame["variance"][: len(peaks), None] * np.array([found.bin_ns, 1, 1, 1]) ** 2
    peaks["variance"] = by_noise + floor**2
    peaks["clutter"] = clutter_density(frame, evidence.settings.record) / found.bin_ns
    return peaks


def _paired_gaps(
    evidence: PanelEvidence,
    paths: Records,
    expected: Floats,
    peaks: Records,
    weight: Floats,
    off_bins: Floats,
) -> Records:
    """One gap for each path, from its likeliest peak. The powers still hold the capture's gain."""
    best = (np.arange(len(paths)), weight.argmax(axis=1))
    own, streams = peaks[best[1]], evidence.peaks.streams
    gaps = np.zeros(len(paths), GAP)
    gaps["ray"], gaps["is_seen"] = paths["ray"], weight[best] > _LEAST_PAIR_WEIGHT
    gaps["per_x_m"][:, :POWER], gaps["per_y_m"][:, :POWER] = paths["per_x_m"], paths["per_y_m"]
    gaps["value"][:, :POWER] = off_bins[best] * [evidence.peaks.bin_ns, 1, 1, 1]
    gaps["value"][:, POWER] = own["value"][:, POWER] - expected
    signal = np.exp(own["value"][:, POWER])
    place_variance = own["variance"] + evidence.settings.spread_weight * paths["spread"]
    power_variance = _fading_variance(paths, evidence) + (1 + 2 * signal) / (streams * signal**2)
    gaps["precision"][:, :POWER] = evidence.scoring.frame["is_used"] / place_variance
    gaps["precision"][:, POWER] = 1 / power_variance
    gaps["precision"] *= (weight[best] * gaps["is_seen"])[:, None]
    return gaps


def _gain_and_bias(one: Labelled, gaps: Records, bias_ns: float) -> tuple[float, float, float]:
    """The log of the capture's gain, its clock bias in ns, and the variance of that bias.

    If no path was recognised, the map's total power gives the gain, and the clock must do.
    """
    if not gaps["is_seen"].any():
        return float(one.evidence.scoring.frame["log_gain"]), 0.0, (one.clock_sigma_s * 1e9) ** 2
    log_gain = np.average(gaps["value"][:, POWER], weights=gaps["precision"][:, POWER])
    return float(log_gain), bias_ns, _DELAY_SIGMA_NS**2 + 1 / gaps["precision"][:, DELAY].sum()


def _below(limit: Floats, paths: Records, evidence: PanelEvidence) -> tuple[Floats, Floats]:
    """A value and a precision that say about as much as "the gap in power is below this limit".

    The likelihood of a gap g is Φ((limit − g) / σ). This is the normal density that has the same
    slope and curvature at g = 0. A path that was expected below the limit gets almost no weight.
    """
    sigma = np.sqrt(_fading_variance(paths, evidence) + _UNSEEN_VARIANCE)
    z = limit / sigma
    mills = np.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
    return -sigma / (mills + z), paths["resolved"] * mills * (mills + z) / sigma**2


def _fading_variance(paths: Records, evidence: PanelEvidence) -> Floats:
    fading = evidence.settings.fading_weight * paths["fading"] / evidence.peaks.streams
    return _POWER_SIGMA**2 + fading
