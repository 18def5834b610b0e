"""Finds the comb, the grid of equally spaced frequencies, that a file's subcarriers lie on."""

import numpy as np

from localizer.arrays import Floats, Ints
from localizer.errors import InputError

MAX_SUBCARRIER_SPAN = 65_536
_LOWEST_CARRIER_HZ = 2e8  # Below this, single precision is exact to 8 Hz, which does no harm.
_USUAL_SPACINGS_HZ = 625.0  # Every spacing of LTE, NR and Wi-Fi is a multiple of this.


def comb_of(frequency_hz: Floats) -> tuple[float, Ints]:
    """Returns the widest spacing that holds every subcarrier, and each one's place on that comb."""
    above_hz = frequency_hz - frequency_hz.min()
    closest_hz = np.diff(np.sort(above_hz)).min()
    if closest_hz < 100:
        raise InputError(
            f"Two values of frequency_hz are {closest_hz:g} apart. Give each subcarrier once, "
            "as its offset from the carrier in hertz."
        )
    for divisor in range(1, 9):
        steps = round(above_hz.max() * divisor / closest_hz)
        place = above_hz * (steps / above_hz.max())
        if steps < MAX_SUBCARRIER_SPAN and abs(place - place.round()).max() < 0.02:
            return float(above_hz.max() / steps), place.round().astype(np.int64)
    raise InputError(
        f"frequency_hz does not lie on a comb of at most {MAX_SUBCARRIER_SPAN} equally spaced "
        "subcarriers. Give each one's exact offset from the carrier."
    )


def without_rounding(frequency_hz: Floats) -> Floats:
    """Moves absolute frequencies that were rounded to single precision back onto their comb.

    Single precision resolves only 256 Hz at 3.5 GHz, and 2 kHz at 28 GHz. Any other frequencies
    are returned as they are.
    """
    highest_hz = abs(frequency_hz).max()
    if (
        not _LOWEST_CARRIER_HZ < highest_hz < 1e13
        or (np.float32(frequency_hz) != frequency_hz).any()
    ):
        return frequency_hz
    rounding_hz = float(np.spacing(np.float32(highest_hz)))
    order = np.argsort(frequency_hz)
    above_hz = frequency_hz[order] - frequency_hz[order[0]]
    gaps_hz = np.diff(above_hz)
    if gaps_hz.min() > 0 and not (above_hz % gaps_hz.min()).any():
        return frequency_hz
    if gaps_hz.min() >= 3 * rounding_hz:
        neighbours_hz = gaps_hz[gaps_hz <= gaps_hz.min() + 2 * rounding_hz].mean()
        place = np.concatenate([[0], np.cumsum(np.round(gaps_hz / neighbours_hz))])
        fitted_hz = np.polyfit(place, above_hz, 1)[0]
        usual_hz = round(fitted_hz / _USUAL_SPACINGS_HZ) * _USUAL_SPACINGS_HZ
        # Twice the rounding, because the sum of carrier and offset may have been rounded too.
        for spacing_hz in (usual_hz, fitted_hz):
            if np.ptp(error_hz := above_hz - place * spacing_hz) <= 2 * rounding_hz:
                restored_hz = np.empty_like(frequency_hz)
                start_hz = frequency_hz[order[0]] + round(error_hz.mean())
                restored_hz[order] = start_hz + place * spacing_hz
                return restored_hz
    if gaps_hz.min() > 100 * rounding_hz:
        return frequency_hz  # The rounding is within what `comb_of` tolerates.
    raise InputError(
        f"frequency_hz holds absolute frequencies in single precision, which rounds them to steps "
        f"of {rounding_hz:g} Hz, and their spacing cannot be recovered. Give offsets from the "
        "carrier, or compute and save them in double precision."
    )
