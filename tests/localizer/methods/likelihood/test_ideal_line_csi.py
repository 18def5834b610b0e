"""The steadiness credit and the peak score, against plain NumPy written from their derivations."""

import numpy as np
import pytest
from scipy import special, stats

from localizer.methods.likelihood.ideal_line.records import CELL, FRAME, PATH, POINT
from localizer.methods.likelihood.ideal_line.settings import Settings
from localizer.methods.likelihood.ideal_line.stored_csi_models.association import score_peaks
from localizer.methods.likelihood.ideal_line.stored_csi_models.peaks import PEAK, least_power
from localizer.methods.likelihood.ideal_line.table import Table
from localizer.methods.likelihood.steadiness import (
    measure_paths,
    steady_credit,
)

SNR, SNAPSHOTS, PERIOD_NS = 100.0, 4, 1280.0
LOOSE = Settings(delay_sigma_ns=1.6, u_sigma=0.012, blocked=0.2)


def deviance(ratio):
    return ratio - 1 - np.log(ratio)


def gamma_shape(share, steadiness, snapshots):
    return 1 / ((1 - steadiness * share**2) / snapshots + (0.1 * share) ** 2)


def credit(share, ratio, steadiness, snapshots):
    by_path = np.float32([share, ratio, np.zeros(len(share))])
    return steady_credit(by_path, np.float32(steadiness), len(share), np.float32(snapshots))


def plain_credit(share, ratio, steadiness, snapshots):
    shape = gamma_shape(share, steadiness, snapshots)
    weight = shape / (1 + abs(shape - snapshots) * deviance(ratio) / (4 * 3))
    information = 5 + weight @ share**2
    gain = np.clip(weight @ (share * (ratio - 1)) / information, -0.7, 3)
    cost = deviance(ratio / (1 + share * gain))
    softened = 3 * np.log1p((shape - snapshots).clip(0) * cost / 3)
    by_path = snapshots * deviance(ratio) + np.log(shape / snapshots) / 2
    by_path -= np.minimum(shape, snapshots) * cost + softened
    return by_path.sum() - 5 * deviance(1 / (1 + gain)) - np.log(information / 5) / 2


def test_a_path_is_measured_with_the_other_paths_taken_as_noise():
    rng, gains = np.random.default_rng(0), np.float32([9, 4, 0.5])
    psi, x = (rng.normal(size=(8, columns, 2)) @ [1, 1j] for columns in (3, SNAPSHOTS))
    psi /= np.linalg.norm(psi, axis=0)
    lower = np.linalg.cholesky(np.diag(1 / gains) + psi.conj().T @ psi)
    solved = np.ascontiguousarray(np.linalg.solve(lower, psi.conj().T @ x).T, np.complex64)
    factor, by_path = lower.astype(np.complex64), np.zeros((3, 3), np.float32)
    np.fill_diagonal(factor, 1 / lower.diagonal())
    measure_paths(factor, solved, gains, 3, np.float32(1), np.zeros(3, np.complex64), by_path)

    for k, gain in enumerate(gains):
        others = np.delete(psi * np.sqrt(gains), k, axis=1)
        whitened = np.linalg.solve(np.eye(8) + others @ others.conj().T, psi[:, k]).conj()
        noise = 1 / (whitened @ psi[:, k]).real
        measured = np.mean(abs(noise * whitened @ x) ** 2)
        assert by_path[:2, k] == pytest.approx(np.array([gain, measured]) / (gain + noise), 1e-4)


@pytest.mark.parametrize("snapshots", [1, 4, 16])
def test_the_steady_credit_follows_its_derivation(snapshots):
    rng = np.random.default_rng(snapshots)
    for loudness in np.geomspace(0.03, 30, 40):  # Reaches both limits of the gain.
        count = rng.integers(1, 15)
        share, steadiness = rng.random((2, count)) ** 0.3
        case = (share, loudness * rng.lognormal(0, 0.5, count), steadiness, snapshots)
        assert credit(*case) == pytest.approx(plain_credit(*case), rel=1e-4, abs=5e-3)


@pytest.mark.parametrize("ratio", [(1.3, 1.1, 1.25), (0.8, 0.85, 0.9), (1.3, 0.7, 1)])
def test_the_steady_credit_is_near_the_ratio_of_gamma_laws_with_the_gain_integrated_out(ratio):
    """The exact integral checks Stirling's formula, the scoring step and Laplace's method."""
    share, steadiness = np.array([0.95, 0.9, 0.6]), np.array([1, 0.8, 1])
    ratio, shape = np.array(ratio), gamma_shape(share, steadiness, SNAPSHOTS)
    gain = np.geomspace(0.06, 20, 2000)[:, None]
    prior = stats.invgamma.pdf(gain[:, 0], 5, scale=5)
    steady = stats.gamma.pdf(ratio, shape, scale=(1 + share * (gain - 1)) / shape).prod(axis=1)
    fading = stats.gamma.pdf(ratio, SNAPSHOTS, scale=1 / SNAPSHOTS).prod()
    exact = np.log(np.trapezoid(prior * steady, gain[:, 0]) / fading)
    assert credit(share, ratio, steadiness, SNAPSHOTS) == pytest.approx(exact, abs=0.1)


def records(dtype, count, **fields):
    rows = np.zeros(count, dtype)
    for name, values in fields.items():
        rows[name] = values
    return rows


def peaks_at(delay_ns, u, power):
    variances = {"delay_variance_ns2": 5 / np.array(power), "u_variance": 1e-3 / np.array(power)}
    return records(PEAK, len(u), delay_ns=delay_ns, u=u, power=power, **variances)


def peak_score(paths, peaks):
    table = Table(records(CELL, 1, stop=len(paths)), paths, np.zeros(1), np.zeros((1, 3, 3)), 1.0)
    frame = records(FRAME, 1, snr=SNR, snapshots=SNAPSHOTS, period_ns=PERIOD_NS)[0]
    points = records(POINT, 1)
    score_peaks(table, points, frame, peaks, LOOSE)
    return points["peaks_score"][0]


def plain_peak_score(paths, peaks):
    """Arrays are [peak, path]."""
    peaks, blocked = peaks[:, None], LOOSE.blocked
    share, path_level = paths["power"] / paths["crowding"], np.log(SNR * paths["crowding"])
    level, threshold = np.log(peaks["power"]), np.log(least_power(SNAPSHOTS))
    sigma_ns = np.sqrt(LOOSE.delay_sigma_ns**2 + peaks["delay_variance_ns2"])
    sigma_u = np.sqrt(LOOSE.u_sigma**2 + peaks["u_variance"])
    sigma_level = np.sqrt(LOOSE.log_power_sigma**2 + 2 / (SNAPSHOTS * peaks["power"]))
    late_ns = (peaks["delay_ns"] - paths["delay_ns"] + PERIOD_NS / 2) % PERIOD_NS - PERIOD_NS / 2
    u_error = (peaks["u"] - paths["u"] + 1) % 2 - 1

    def student(error, sigma):
        law = stats.t(9, scale=np.sqrt(8 / 9))
        return law.pdf(error / sigma) / law.pdf(0) * stats.norm.pdf(0, scale=sigma)

    by_level = (1 - blocked) * stats.norm.pdf(level, path_level, sigma_level)
    by_level += 0.2 * blocked * (level < path_level) * stats.norm.pdf(0, scale=sigma_level)
    floor = LOOSE.unmapped / 1600 + 4e-3 * np.exp(-2.5 * SNAPSHOTS**0.5 * (level - threshold))

    def odds(shift_ns):
        by_place = student(late_ns - shift_ns, sigma_ns) * student(u_error, sigma_u)
        return share * by_place * by_level / floor

    responsibility = odds(0) / (1 + odds(0).sum(axis=1, keepdims=True))
    weight = responsibility / (sigma_ns**2 + late_ns**2 / 8)
    shift_ns = (weight * late_ns).sum() / (0.02 + weight.sum())
    margin = (path_level - threshold) / np.sqrt(LOOSE.log_power_sigma**2 + 0.2)
    expected_peaks = share @ special.expit(1.7 * margin) * (1 - blocked)
    return np.log1p(odds(shift_ns).sum(axis=1)).sum() - expected_peaks


def test_the_peak_score_follows_its_derivation():
    rng = np.random.default_rng(0)
    for _ in range(25):
        count = rng.integers(2, 12)
        power, u = 10 ** rng.uniform(-2, 0, count), rng.uniform(-1, 1, count)
        delay_ns, crowding = rng.uniform(0, 2000, count), power * rng.uniform(1, 2, count)
        u[0] = 0.999  # Its peak may wrap around in u, as the later paths' peaks do in delay.
        paths = records(PATH, count, delay_ns=delay_ns, u=u, power=power, crowding=crowding)
        peaks = peaks_at(
            (delay_ns + rng.normal(2, 1.5, count)) % PERIOD_NS,
            (u + rng.normal(0, 0.015, count) + 1) % 2 - 1,
            least_power(SNAPSHOTS) + SNR * crowding * rng.lognormal(-0.5, 1, count),
        )[: rng.integers(count + 1)]
        assert peak_score(paths, peaks) == pytest.approx(plain_peak_score(paths, peaks), abs=2e-3)


def test_a_missing_path_costs_under_a_nat_however_loud_and_a_stray_peak_costs_nothing():
    power = [1, 1e4]
    paths = records(PATH, 2, delay_ns=[50, 300], u=[0.2, -0.5], power=power, crowding=power)
    peaks = peaks_at([50, 700], [0.2, 0.8], [SNR, 1e6])
    matched = peak_score(paths[:1], peaks[:1])
    assert matched > 5
    assert matched - peak_score(paths, peaks[:1]) == pytest.approx(1 - LOOSE.blocked, abs=1e-3)
    assert peak_score(paths[:1], peaks) == pytest.approx(matched, abs=1e-3)
