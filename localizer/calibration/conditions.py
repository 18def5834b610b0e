"""The conditions under which a training calibrates its radii. Those in between are interpolated."""

from localizer.radio.sounder import Condition, Sounder

Case = tuple[Condition, bool]  # And whether its power maps are aligned on the first arrival.

# A phone's timing advance moves in steps of a few hundred nanoseconds. A calibrated clock also
# answers for clocks up to twice as bad, so this one covers all up to 300 ns.
PHONE_CLOCK_SIGMA_S = 150e-9
ROUND_TRIP_CLOCK_SIGMA_S = 10e-9


def _grid(levels_db: dict[int, list[float]], **clock: float | bool) -> list[Condition]:
    """From the SNRs for each number of snapshots."""
    return [
        Condition(snr_db=snr_db, snapshots=snapshots, **clock)  # type: ignore[arg-type]
        for snapshots, levels in levels_db.items()
        for snr_db in levels
    ]


def default_cases(sounder: Sounder, *, few: bool) -> list[Case]:
    """All that a sounder may meet.

    `few` is for an engine whose spread follows its error so closely that the radius, as a multiple
    of the spread, changes slowly from one condition to the next.
    """
    # The sounder's own clock is one of the two calibrated ones, unless it lies far from both.
    tight = (
        {}
        if sounder.clock_sigma_s < PHONE_CLOCK_SIGMA_S / 3
        else {"clock_sigma_s": ROUND_TRIP_CLOCK_SIGMA_S}
    )
    phone = {"clock_sigma_s": PHONE_CLOCK_SIGMA_S}
    if few:
        conditions = [
            *_grid({1: [10, 20, 38], 4: [5, 10, 15, 30]}, **tight),
            *_grid({1: [12, 22, 38], 4: [8, 22]}, **phone),
            *_grid({1: [12, 30], 4: [8, 22]}, synchronized=False),
        ]
    else:
        conditions = [
            *_grid(
                {1: [0, 5, 10, 15, 25], 4: [-5, 0, 5, 10, 15, 20, 30], 16: [0, 10, 20]}, **tight
            ),
            *_grid({1: [0, 10, 20], 4: [0, 5, 10, 15, 25], 16: [0, 15]}, synchronized=False),
        ]
    cases = [(one, sounder.first_arrival_aligned) for one in conditions]
    if sounder.kind == "power":  # Files may be aligned where the trained sounder is not.
        other = [
            *_grid({1: [5, 15], 4: [0, 10, 20]}, **tight),
            *_grid({1: [10], 4: [5, 15]}, synchronized=False),
        ]
        cases += [(one, not sounder.first_arrival_aligned) for one in other]
    if not few:
        phones = _grid({1: [10, 25], 4: [5, 20]}, **phone)
        cases += [(one, sounder.first_arrival_aligned) for one in phones]
    return cases
