"""Says in words why `prepare` set an observation aside."""

import numpy as np
from numpy.typing import NDArray

from localizer.radio.observations import Csi, Observations, PowerMaps


def why_unusable(observation: Observations) -> str:
    """For a batch of one that `prepare` found unusable."""
    if np.isinf(observation.trigger_s).any():
        return "trigger_s is infinite. Give seconds, or NaN if the capture is unsynchronized."
    if isinstance(observation, Csi):
        return _why_csi(observation.csi)
    assert isinstance(observation, PowerMaps)
    if reason := _why_power("power", observation.power):
        return reason
    if observation.profile is not None and (reason := _why_power("profile", observation.profile)):
        return reason
    return "The powers are too small, or too far apart, for single precision. Scale them to near 1."


def _why_csi(csi: NDArray[np.complexfloating]) -> str:
    if np.isinf(csi).any():
        return "csi holds infinity, or a value too large for single precision."
    if np.isnan(csi).all():
        return "csi is all NaN: nothing was captured."
    peak = np.nanmax(abs(csi))
    if peak == 0:
        return "csi is all zeros: nothing was captured."
    if peak < 1e-30:
        return "csi is too small for single precision. Scale it to near 1."
    return "csi has fewer than 8 subcarriers with usable values."


def _why_power(name: str, power: NDArray[np.floating]) -> str:
    if np.isnan(power).any():
        return f"{name} holds NaN. A power map cannot have missing samples."
    if np.isinf(power).any():
        return f"{name} holds infinity, or a value too large for single precision."
    if (power < 0).any():
        return f"{name} holds negative values. Give linear power, not dB."
    if name == "power" and not power.any():
        return "power is all zeros. If it was saved in half precision, it may have underflowed."
    return ""
