"""Draws what an observation file holds: one observation in detail, and the SNRs of all."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from localizer.arrays import Floats
from localizer.diagnosis.spectra import Spectrum, spectrum_of
from localizer.radio.observations import Csi, Observations
from rmstore.pictures.saving import save_figure

_COLOUR = "#0b62a4"


def save_observation(
    observation: Observations, snr_db: Floats, title: str, path: str | os.PathLike[str]
) -> None:
    save_figure(draw_observation(observation, snr_db, title), path)


def draw_observation(observation: Observations, snr_db: Floats, title: str) -> Figure:
    """Takes a batch of one, and the SNRs [observation] of its file."""
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplot_mosaic([["spectrum", "antennas"], ["profile", "snr"]])
    spectrum = spectrum_of(observation)
    _draw_spectrum(figure, panels["spectrum"], panels["profile"], spectrum)
    if isinstance(observation, Csi):
        _draw_antennas(figure, panels["antennas"], observation)
    else:
        panels["antennas"].plot(spectrum.u, _db(spectrum.power.max(axis=1)), "o-", color=_COLOUR)
        panels["antennas"].set(title="Strongest sample of each beam", xlabel="u", ylabel="dB")
    panels["snr"].hist(snr_db, bins=30, color=_COLOUR)
    panels["snr"].set(title="SNRs in the file", xlabel="SNR (dB)", ylabel="observations")
    return figure


def _draw_spectrum(figure: Figure, image: Axes, profile: Axes, spectrum: Spectrum) -> None:
    delay_ns, power_db = spectrum.delay_s * 1e9, _db(spectrum.power)
    top_db = max(power_db.max(), 6.0)
    mesh = image.pcolormesh(
        delay_ns, spectrum.u, power_db, cmap="magma", vmin=0, vmax=top_db, rasterized=True
    )
    figure.colorbar(mesh, ax=image, label="power over its median (dB)")
    image.set(title="Power by direction and delay", xlabel="delay (ns)", ylabel="u")
    profile.plot(delay_ns, power_db.max(axis=0), color=_COLOUR)
    profile.set(title="Strongest direction at each delay", xlabel="delay (ns)", ylabel="dB")
    profile.sharex(image)


def _draw_antennas(figure: Figure, axes: Axes, capture: Csi) -> None:
    """Shows dead antennas and null subcarriers. Missing values stay blank."""
    order = np.argsort(capture.frequency_hz)
    csi = capture.csi[0][..., order].astype(complex)
    present = np.isfinite(csi) & (csi != 0)
    power = (abs(np.where(present, csi, 0)) ** 2).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    power_db = np.ma.masked_where(power == 0, _db(power / (power.max() or 1)))
    mesh = axes.pcolormesh(
        capture.frequency_hz[order] / 1e6, np.arange(len(power)), power_db, rasterized=True
    )
    figure.colorbar(mesh, ax=axes, label="power below the strongest (dB)")
    axes.set(title="Power by antenna and subcarrier", xlabel="frequency (MHz)", ylabel="antenna")


def _db(power: Floats) -> Floats:
    return 10 * np.log10(np.maximum(power, 1e-6))
