"""The filter's steps. They are pure: the same belief and evidence always give the same result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from localizer.arrays import Floats
from localizer.methods.evidence import Evidence, Guide
from localizer.scenes.filter.belief import BIAS_NS, Belief
from localizer.scenes.filter.motion import ClockModel, predict
from localizer.scenes.filter.update import Likelihood, Prior, update

WRONG_STATION = 0.01  # The chance that a capture is not what the station's map predicts at all.

_UNSYNCHRONIZED_SIGMA_NS = 1000.0  # Stands in for the clock while no capture has one.
_LEAST_LOG_SCALE = -600.0  # Keeps the components of a hopeless capture within double precision.


@dataclass(frozen=True, kw_only=True, eq=False)
class Hearing:
    """One station's evidence about one transmission."""

    station: str
    evidence: Evidence
    clock_sigma_s: float  # The device's. Infinite if the capture is unsynchronized.
    timing_sigma_s: float  # The station's own error in this capture.
    delay_offset_s: float  # The station's biases are this much later than the device's.
    delay_sigma_s: float  # How well that is known.


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """A belief after one transmission, and how it came about."""

    belief: Belief
    hearings: tuple[Hearing, ...]  # Those that were used.
    likelihoods: tuple[Likelihood, ...]
    agreement: Floats  # [hearing]: the probability that each is right about this device
    is_explained: bool  # Whether any map explains its capture better than clutter does.
    prior: Prior


def fuse(hearings: Sequence[Hearing]) -> Step:
    """The posterior from these stations alone."""
    return _absorb(Belief.unknown(), hearings, _prior(hearings))


def step(belief: Belief, hearings: Sequence[Hearing], time_s: float, clock: ClockModel) -> Step:
    """Move the belief on to this time, which must not be before its own, and add the evidence."""
    prior = _prior(hearings)
    predicted = predict(belief, time_s - belief.time_s, clock, prior.clock_sigma_ns)
    done = _absorb(predicted, hearings, prior)
    return replace(
        done, belief=replace(done.belief, time_s=time_s, captures=predicted.captures + 1)
    )


def smoothed(steps: Sequence[Step], clock: ClockModel) -> list[Belief]:
    """For one device's steps in order: each belief, given the later captures too.

    A second filter runs backwards over the same likelihoods. What it predicts for each moment,
    over the prior that it started from, is the likelihood of all that came later.
    """
    backward, beliefs = Belief.unknown(), []
    for one in reversed(steps):
        backward = predict(
            backward, backward.time_s - one.belief.time_s, clock, one.prior.clock_sigma_ns
        )
        belief = one.belief
        if len(backward):
            belief, _ = update(
                belief, _no_trust(belief), _as_likelihood(backward, one.prior), one.prior
            )
        beliefs.append(belief)
        for likelihood in one.likelihoods:
            backward, _ = update(backward, _no_trust(backward), likelihood, one.prior)
        backward = replace(backward, time_s=one.belief.time_s)
    return beliefs[::-1]


def _absorb(belief: Belief, hearings: Sequence[Hearing], prior: Prior) -> Step:
    """The loudest station first, since each one's search is guided by those before it."""
    loudest_first = sorted(hearings, key=lambda one: (-one.evidence.snr_db, one.station))
    used = [one for one in loudest_first if one.evidence.is_heard] or loudest_first[:1]
    trust, likelihoods, is_explained = _no_trust(belief), [], False
    for hearing in used:
        likelihood, log_evidence = _likelihood(hearing, belief, prior)
        belief, trust = update(belief, trust, likelihood, prior)
        likelihoods.append(likelihood)
        is_explained |= log_evidence > 0
    return Step(
        belief=belief,
        hearings=tuple(used),
        likelihoods=tuple(likelihoods),
        agreement=belief.weight @ trust,
        is_explained=is_explained,
        prior=prior,
    )


def _likelihood(hearing: Hearing, belief: Belief, prior: Prior) -> tuple[Likelihood, float]:
    """The station's likelihood, and the log of its mean over the prior of a new device.

    A station that is wrong explains its capture as well as some device elsewhere would, or as
    clutter. That is its floor, so that even a loud and sure station can be outvoted.
    """
    evidence, is_synchronized = hearing.evidence, math.isfinite(hearing.clock_sigma_s)
    offset_ns = hearing.delay_offset_s * 1e9
    timing_ns = math.hypot(hearing.timing_sigma_s, hearing.delay_sigma_s) * 1e9
    clock_sigma_s = math.hypot(hearing.clock_sigma_s, timing_ns * 1e-9, hearing.delay_offset_s)
    guide = None
    if len(belief):
        expected = belief.as_hypotheses().delayed(offset_ns, timing_ns)
        guide = Guide(expected=expected, anywhere=max(belief.anywhere, WRONG_STATION / 10))
    components = evidence.hypotheses(clock_sigma_s, guide).delayed(-offset_ns, timing_ns)
    period_ns = evidence.period_s * 1e9
    sigma_ns = prior.clock_sigma_ns if is_synchronized else math.inf
    log_evidence = components.log_mean_over_clock(sigma_ns, period_ns) - math.log(prior.area_m2)
    log_scale = max(log_evidence, _LEAST_LOG_SCALE)
    floor = WRONG_STATION * math.exp(min(max(log_evidence, 0) - log_scale, 30))
    likelihood = Likelihood(
        components=replace(components, log_mass=components.log_mass - log_scale),
        floor=floor,
        period_ns=period_ns,
        is_synchronized=is_synchronized,
    )
    return likelihood, log_evidence


def _as_likelihood(backward: Belief, prior: Prior) -> Likelihood:
    expected = backward.as_hypotheses()
    variance = prior.clock_sigma_ns**2 + expected.covariance[:, BIAS_NS, BIAS_NS]
    # Capped, since a bias far out in the prior's tail must not become overwhelming evidence.
    sigmas2 = np.minimum(expected.mean[:, BIAS_NS] ** 2 / variance, 16)
    log_prior = -0.5 * (sigmas2 + np.log(2 * np.pi * variance)) - math.log(prior.area_m2)
    return Likelihood(
        components=replace(expected, log_mass=expected.log_mass - log_prior),
        floor=backward.anywhere,
        period_ns=1e9,
        is_synchronized=True,
    )


def _prior(hearings: Sequence[Hearing]) -> Prior:
    sigma_ns = min(one.clock_sigma_s for one in hearings) * 1e9
    return Prior(
        area_m2=max(one.evidence.area_m2 for one in hearings),
        clock_sigma_ns=sigma_ns if math.isfinite(sigma_ns) else _UNSYNCHRONIZED_SIGMA_NS,
    )


def _no_trust(belief: Belief) -> Floats:
    return np.empty((len(belief), 0))
