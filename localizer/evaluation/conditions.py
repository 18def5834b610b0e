"""The conditions under which a survey is evaluated: each sounder's defaults, and variations."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from localizer.calibration.conditions import PHONE_CLOCK_SIGMA_S, ROUND_TRIP_CLOCK_SIGMA_S
from localizer.radio.sounder import Condition, Sounder

PAPER_CONDITIONS = (
    *(Condition(snr_db=snr_db) for snr_db in (20.0, 15.0, 10.0, 5.0, 0.0)),
    Condition(snr_db=10.0, snapshots=1),
)
PHONE_CONDITIONS = tuple(
    Condition(snr_db=snr_db, snapshots=1, clock_sigma_s=clock_sigma_s)
    for clock_sigma_s in (PHONE_CLOCK_SIGMA_S, ROUND_TRIP_CLOCK_SIGMA_S)
    for snr_db in (35.0, 25.0, 15.0)
)


def conditions_for(
    sounder: Sounder,
    *,
    snr_db: Sequence[float] = (),
    snapshots: Sequence[int] = (),
    clock_sigma_s: Sequence[float] = (),
    synchronized: bool = True,
) -> list[Condition]:
    """Return every combination of the given values, with the sounder's defaults for the others.

    The defaults are the paper's for the ideal line, and a phone's for any other panel.
    """
    defaults = PAPER_CONDITIONS if sounder.is_ideal_line else PHONE_CONDITIONS
    levels = [(one.snapshots, one.snr_db) for one in defaults]
    if snr_db or snapshots:
        levels = list(
            product(snapshots or [defaults[0].snapshots], snr_db or [x.snr_db for x in defaults])
        )
    conditions = [
        Condition(snr_db=level_db, snapshots=count, clock_sigma_s=sigma_s)
        for sigma_s in clock_sigma_s or [one.clock_sigma_s for one in defaults]
        for count, level_db in levels
    ]
    return distinct([replace(one, synchronized=synchronized) for one in conditions])


def distinct(conditions: Sequence[Condition]) -> list[Condition]:
    """Drop repeated conditions. The clock's error means nothing without synchronization."""
    plain = (one if one.synchronized else replace(one, clock_sigma_s=0.0) for one in conditions)
    return list(dict.fromkeys(plain))
