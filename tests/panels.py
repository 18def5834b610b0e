"""Panels, and what real equipment and real streets do to their captures, for tests."""

from dataclasses import replace

import numpy as np

from localizer import Condition, Panel, Sounder, build_map
from localizer.radio.simulation import Channels, render
from tests.scenes import courtyard

CARRIER_HZ = 3.5e9
PANEL = Panel.grid(
    2,
    4,
    2,
    row_spacing_wavelengths=1.6,
    column_spacing_wavelengths=0.58,
    element_pattern="tr38901",
    downtilt_deg=8,
    carrier_hz=CARRIER_HZ,
)
SOUNDER = Sounder.csi(panel=PANEL, subcarriers=64)
PHONE = Condition(snr_db=30, snapshots=1, clock_sigma_s=150e-9)


def yard_map():
    return build_map(courtyard(20, 16, 1.4))


def devices(count, seed=0, **scene):
    """The rays of devices between the cells of `yard_map`."""
    rng = np.random.default_rng(seed)
    boresight_deg = scene.pop("boresight_deg", 0.0)
    world = courtyard(xy_m=rng.uniform((21, -4), (45, 15), (count, 2)), **scene)
    return Channels.of(build_map(world, boresight_deg=boresight_deg))[rng.permutation(count)]


def capture(channels, sounder=SOUNDER, condition=PHONE, seed=0):
    """CSI as a receiver delivers it, which is without its SNR."""
    captures = render(channels, sounder, condition, np.random.default_rng(seed))
    return captures.with_values(snr_db=np.full(len(captures), np.nan))


def with_diffuse_tail(channels, share, rng, rays=30):
    """Weak rays that trail the mapped ones by tens of nanoseconds and a few degrees."""
    power = channels.power / channels.power.sum(axis=1, keepdims=True)
    parent = np.array(
        [rng.choice(len(row), rays, p=row / row.sum()) for row in power.astype(float)]
    )
    rows = np.arange(len(parent))[:, None]
    direction = channels.direction[rows, parent] + rng.normal(0, (0, 0.1, 0.03), (*parent.shape, 3))
    direction /= np.linalg.norm(direction, axis=2, keepdims=True)
    tail = {
        "power": rng.exponential(share / rays, parent.shape),
        "delay_s": channels.delay_s[rows, parent] + rng.exponential(40e-9, parent.shape),
        "u": direction[..., 1],
        "direction": direction,
        "arrival_zenith_deg": np.full(parent.shape, 90.0),
    }
    own = vars(replace(channels, power=power))
    return replace(channels, **{k: np.concatenate([own[k], v], axis=1) for k, v in tail.items()})


def error_m(fixes, captures):
    return np.linalg.norm(fixes.xy_m - captures.true_xy_m, axis=1)
