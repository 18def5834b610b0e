"""Holds another package's channels against this project's signs."""

import numpy as np

from localizer.calibration.training import train
from localizer.inference.locating import Localizer
from localizer.maps.building import build_map
from localizer.radio.observations import Csi
from localizer.radio.sounder import Condition

ANTENNAS, SUBCARRIERS, BANDWIDTH_HZ = 16, 128, 100e6


def channel_of(survey, boresight_deg, frequency_hz, *, first_antenna=0.0):
    """[receiver, antenna, subcarrier]: antenna m sees exp(+jπmu), and a delay exp(−j2πfτ)."""
    rays = survey.rays
    gain = 10 ** (rays.power_db / 20) * np.exp(1j * np.radians(rays.phase_deg))
    across = np.exp(
        1j * np.pi * np.outer(rays.u(boresight_deg), first_antenna + np.arange(ANTENNAS))
    )
    along = np.exp(-2j * np.pi * np.outer(rays.delay_s, frequency_hz))
    each_ray = gain[:, None, None] * across[:, :, None] * along[:, None]
    return np.add.reduceat(each_ray, rays.offsets[:-1])


def assert_same_channel(theirs, ours, tolerance):
    assert np.linalg.norm(theirs - ours) < tolerance * np.linalg.norm(ours)


def assert_located_unless_mirrored(survey, boresight_deg, csi, frequency_hz, true_xy_m):
    """`csi` is [observation, snapshot, antenna, subcarrier], clean, from off the survey's grid."""
    noise = np.random.default_rng(0).normal(size=(*csi.shape, 2)) @ [1, 1j]
    csi = csi / csi.std(axis=(1, 2, 3), keepdims=True) + 2 * noise  # About 23 dB.

    def observed(csi, frequency_hz):
        return Csi(csi=csi, frequency_hz=frequency_hz, trigger_s=0.0, clock_sigma_s=1e-9)

    radio_map = build_map(survey, boresight_deg=boresight_deg)
    sounder = observed(csi, frequency_hz).sounder
    trained = train(
        radio_map, sounder, "likelihood", conditions=[Condition(snr_db=20, snapshots=1)]
    )
    localizer = Localizer(radio_map, [trained])

    def median_error_m(*arrays):
        found_m = localizer.locate_all(observed(*arrays)).xy_m
        return np.median(np.linalg.norm(found_m - true_xy_m, axis=1))

    errors_m = {
        "as given": median_error_m(csi, frequency_hz),
        "angle mirrored": median_error_m(csi[:, :, ::-1], frequency_hz),
        "delay mirrored": median_error_m(csi, -frequency_hz),
    }
    print(errors_m)
    assert errors_m.pop("as given") < 0.5
    assert min(errors_m.values()) > 3
