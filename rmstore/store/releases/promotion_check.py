"""The check before a promotion, which compares the candidate with the live version.

Both locate the same observations. Logged ones with true positions are used if there are enough.
Otherwise, a version that was learned from the live one is judged on the captures that were held out
of learning. For any other, observations are simulated, from cells that are hidden from both maps. A
map always does better on observations simulated from itself, so half of the weight goes to each
map's. That way a candidate is not punished because the scene has really changed.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sqlalchemy as sa
from scipy.spatial import KDTree

from localizer.arrays import Floats
from localizer.calibration.labelled import without_learned
from localizer.calibration.paired import error_ratio_bounds
from localizer.calibration.records import Correction
from localizer.errors import InputError, NotTrainedError
from localizer.inference.fix import Fixes
from localizer.inference.locating import Localizer
from localizer.maps.radio_map import RadioMap
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database
from rmstore.db.tables import calibrations, learnings
from rmstore.errors import ConflictError, CorruptError
from rmstore.store.log.labelled import read_labelled
from rmstore.store.maps.versions import MapVersion
from rmstore.store.models.loading import LoadedVersion, load_version, resolve
from rmstore.store.models.model_storage import load_trained, newest_calibration_ids

MIN_LOGGED = 50
MAX_LOGGED = 500
# The candidate is refused if, with 95 % confidence, its errors are this many times the live ones.
CLEARLY_WORSE = 1.2
_ERROR_FLOOR_M = 0.25
_QUERIES_PER_MAP = 150
_PHONE = Condition(snr_db=30, snapshots=1)  # What a panel really meets.
_HIDDEN_SHARE = 0.05  # The share of each map's cells that one round hides.
_MAX_ROUNDS = 5
# How far the maps disagree is measured by the candidate's median error on observations that are
# simulated from the live map.
_DISAGREEMENT_RATIO = 5.0  # This many times the live version's own error gives a warning.
_CONTRADICTION_M = 10.0  # Moved walls cannot explain an error this large, so it is refused.
# So is a boresight that turns this far, since on a small map even a wrong boresight moves no fix by
# 10 m.
_CONTRADICTION_DEG = 10.0


@dataclass(frozen=True, eq=False)
class _Errors:
    """The errors of the live version and of the candidate on the same observations."""

    parts_m: list[Floats]  # Each [live | candidate, query]. Every part weighs the same.
    source: str

    @property
    def is_clearly_worse(self) -> bool:
        at_least, _ = error_ratio_bounds(self.parts_m, _ERROR_FLOOR_M)
        return at_least > CLEARLY_WORSE

    def __str__(self) -> str:
        weights = np.hstack([np.full(part.shape[1], 1 / part.shape[1]) for part in self.parts_m])
        old, new = (
            np.quantile(error_m, [0.5, 0.9], weights=weights, method="inverted_cdf")
            for error_m in np.hstack(self.parts_m)
        )
        return (
            f"median {new[0]:.2f} m and p90 {new[1]:.2f} m against the live {old[0]:.2f} m and "
            f"{old[1]:.2f} m, on {len(weights)} {self.source}"
        )


def check_candidate(
    database: Database, version: MapVersion, calibration_ids: list[int], progress: Progress
) -> str:
    """Return the findings in words, or raise ConflictError if the candidate should not go live."""
    with database.transaction(snapshot=True) as connection:
        candidate = load_version(connection, version, calibration_ids)
        try:
            live = load_version(connection, *resolve(connection, version.station))
        except CorruptError:
            return "Not compared, since the live release is corrupt."
        logged = _unseen_logged(connection, live, candidate)
        held_out = _held_out_errors(connection, live.version, version)
        plain_live, plain_candidate = (_as_trained(connection, one) for one in (live, candidate))
    sounders = _served_sounders(live, candidate)
    findings = []
    for done, sounder in enumerate(sounders):
        progress("Comparing with the live version", done, len(sounders))
        batches = [batch for batch in logged if _is_from(sounder, batch, live)]
        if sum(map(len, batches)) >= MIN_LOGGED:
            parts_m = [_errors_m(live.localizer, candidate.localizer, batch) for batch in batches]
            errors = _Errors([np.hstack(parts_m)], "logged observations")
        elif held_out and _is_measured(candidate, sounder):
            errors = held_out
        elif plain_live.trained.keys() == plain_candidate.trained.keys():
            findings.append(
                f"Not compared for {sounder}: a new calibration can be judged only on {MIN_LOGGED} "
                "or more fixes logged with their observations and true positions"
            )
            continue
        else:
            errors = _simulated_errors(plain_live, plain_candidate, sounder)
        if errors.is_clearly_worse:
            raise _refusal(f"{version.ref} is clearly worse than {live.version.ref}: {errors}")
        findings.append(f"For {sounder}: {errors}")
    progress("Comparing with the live version", len(sounders), len(sounders))
    return ". ".join(findings) + "."


def _refusal(
    reason: str, remedy: str = "See `rmstore diff` and `rmstore evaluate`"
) -> ConflictError:
    return ConflictError(f"{reason}. {remedy}, or promote it anyway with --force.")


def _served_sounders(live: LoadedVersion, candidate: LoadedVersion) -> list[Sounder]:
    """List the live version's sounders, and refuse a candidate that cannot serve them all."""
    sounders: list[Sounder] = []
    offered = candidate.trained.values()
    for one in live.trained.values():
        if not any(
            new.method == one.method and new.sounder.matches(one.sounder) for new in offered
        ):
            raise _refusal(
                f"{live.version.ref} serves {one.sounder} with {one.method}, and "
                f"{candidate.version.ref} is not trained for that",
                "Train it with `rmstore train --like FILE`",
            )
        if not any(known.matches(one.sounder) for known in sounders):
            sounders.append(one.sounder)
    return sounders


def _is_measured(loaded: LoadedVersion, sounder: Sounder) -> bool:
    return loaded.localizer.choose(sounder).calibration.basis == "measured"


def _is_from(sounder: Sounder, batch: Observations, live: LoadedVersion) -> bool:
    """Ask the live version, since captures that describe no antennas may be from its panel."""
    try:
        return live.localizer.choose(batch.sounder).sounder.matches(sounder)
    except (NotTrainedError, InputError):
        return False


def _unseen_logged(connection: sa.Connection, *versions: LoadedVersion) -> list[Observations]:
    """Read the newest labelled observations, except those that either map has learned from."""
    batches = read_labelled(connection, versions[0].version.station_id, newest=MAX_LOGGED)
    for one in versions:
        batches = without_learned(one.radio_map, batches)
    return batches


def _held_out_errors(
    connection: sa.Connection, live: MapVersion, candidate: MapVersion
) -> _Errors | None:
    """If the candidate was learned from the live version, return how both did on the drive test."""
    query = sa.select(*learnings.c["before_m", "after_m"])
    row = connection.execute(
        query.filter_by(map_version_id=candidate.id, parent_id=live.id)
    ).first()
    return _Errors([np.array(row)], "captures that were held out of learning") if row else None


def _as_trained(connection: sa.Connection, loaded: LoadedVersion) -> LoadedVersion:
    """Return the version with the models it had before any calibration on captures.

    Corrections for the real hardware would only make it worse on simulated observations. A learned
    version is calibrated from the start, so its first model stands in, without the corrections.
    """
    first = sa.select(sa.func.min(calibrations.c.id)).filter_by(map_version_id=loaded.version.id)
    is_plain = (calibrations.c.basis == "simulated") | (
        calibrations.c.id == connection.scalar(first)
    )
    ids = newest_calibration_ids(
        connection, loaded.version, is_plain, calibrations.c.id <= max(loaded.trained)
    )
    trained = {
        key: replace(one, calibration=replace(one.calibration, correction=Correction()))
        for key, one in load_trained(connection, [loaded.version], ids).items()
    }
    return LoadedVersion(version=loaded.version, radio_map=loaded.radio_map, trained=trained)


def _simulated_errors(live: LoadedVersion, candidate: LoadedVersion, sounder: Sounder) -> _Errors:
    rounds = list(_simulated_rounds(live, candidate, sounder))
    on_live_m, on_candidate_m = (np.hstack(part) for part in zip(*rounds, strict=True))
    errors = _Errors([on_live_m, on_candidate_m], "simulated observations")
    own_m, other_m = np.median(on_live_m, axis=1)
    if other_m > _DISAGREEMENT_RATIO * own_m and not errors.is_clearly_worse:
        reason = (
            f"{candidate.version.ref} contradicts {live.version.ref}: without the corrections of "
            f"any calibration, it puts the live map's receivers a median {other_m:.1f} m away, and "
            "no simulation can say which is right"
        )
        remedy = "Check its boresight and its frame with `rmstore diff`"
        was_deg, is_deg = live.version.boresight_deg, candidate.version.boresight_deg
        turned_deg = abs(math.remainder(is_deg - was_deg, 360))
        if turned_deg:
            remedy = f"It faces {is_deg:g}° and the live one {was_deg:g}°. Check which is right"
        if other_m > _CONTRADICTION_M or turned_deg > _CONTRADICTION_DEG:
            raise _refusal(reason, remedy)
        warnings.warn(f"{reason}. {remedy}.", stacklevel=1)
    return errors


def _simulated_rounds(
    live: LoadedVersion, candidate: LoadedVersion, sounder: Sounder
) -> Iterator[list[Floats]]:
    """Yield, for each round, the errors on observations simulated from each of the two maps."""
    rng = np.random.default_rng(0)
    condition = Condition() if sounder.panel is None else _PHONE
    maps = (live.radio_map, candidate.radio_map)
    counts = [int(np.clip(_HIDDEN_SHARE * len(one), 1, _QUERIES_PER_MAP)) for one in maps]
    rounds = min(_MAX_ROUNDS, _QUERIES_PER_MAP // min(counts))
    drawn = [
        rng.choice(len(one), (rounds, count), replace=False)
        for one, count in zip(maps, counts, strict=True)
    ]
    for cells in zip(*drawn, strict=True):
        queries = [
            simulate(radio_map, its_cells, sounder, condition, rng)
            for radio_map, its_cells in zip(maps, cells, strict=True)
        ]
        xy_m = np.vstack([batch.true_xy_m for batch in queries])
        old, new = (
            Localizer(_without(one.radio_map, xy_m), list(one.trained.values()))
            for one in (live, candidate)
        )
        yield [_errors_m(old, new, batch) for batch in queries]


def _without(radio_map: RadioMap, xy_m: Floats) -> RadioMap:
    distance_m, _ = KDTree(xy_m).query(radio_map.xy_m)
    return radio_map.take(distance_m > 0.1 * radio_map.spacing_m)


def _errors_m(live: Localizer, candidate: Localizer, observations: Observations) -> Floats:
    """Return the errors [live | candidate, query]. Each version uses its default method."""

    def distance_m(found: Fixes) -> Floats:
        return np.nan_to_num(np.linalg.norm(found.xy_m - observations.true_xy_m, axis=1), nan=1e6)

    return np.array([distance_m(one.locate_all(observations)) for one in (live, candidate)])
