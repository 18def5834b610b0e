"""Training and recalibrating a stored version. No transaction is open while they compute."""

import warnings
from collections import defaultdict
from collections.abc import Sequence

from localizer.calibration import recalibration, training
from localizer.calibration.records import Trained
from localizer.methods.engines import methods_for
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database
from rmstore.db.tables import calibrations
from rmstore.errors import InputError
from rmstore.store.maps.map_arrays import load_maps
from rmstore.store.maps.versions import find_whole_version
from rmstore.store.models.loading import load_version
from rmstore.store.models.model_storage import newest_calibration_ids, save_trained


def train(
    database: Database,
    ref: str,
    sounder: Sounder,
    method: str | None,
    seed: int,
    conditions: Sequence[Condition] | None,
    progress: Progress,
) -> list[Trained]:
    """Fit and calibrate one method or all of them, and store the models together."""
    with database.transaction(snapshot=True) as connection:
        version = find_whole_version(connection, ref)
        (radio_map,) = load_maps(connection, [version])
        newest = set(newest_calibration_ids(connection, version))
        measured = newest_calibration_ids(connection, version, calibrations.c.basis == "measured")
    trained = [
        training.train(
            radio_map, sounder, name, seed=seed, conditions=conditions, progress=progress
        )
        for name in methods_for(sounder.at_carrier(radio_map.carrier_hz), method)
    ]
    save_trained(database, version, trained)
    with database.transaction() as connection:
        retired = newest - set(newest_calibration_ids(connection, version))
    if retired.intersection(measured):
        warnings.warn(
            f"The new models of {version.ref} replace ones that were calibrated on captures. "
            "Run `rmstore calibrate` again before promoting them.",
            stacklevel=3,
        )
    return trained


def calibrate(
    database: Database,
    ref: str,
    captures: Sequence[Observations],
    method: str | None,
    seed: int,
    progress: Progress,
) -> list[Trained]:
    """Recalibrate each of the version's newest models on the captures of its sounder."""
    if not captures:
        raise InputError("There are no captures. Give observations with x_m and y_m.")
    with database.transaction(snapshot=True) as connection:
        version = find_whole_version(connection, ref)
        loaded = load_version(connection, version, newest_calibration_ids(connection, version))
    localizer = loaded.localizer
    served: dict[Trained, list[Observations]] = defaultdict(list)
    for batch in captures:
        localizer.choose(batch.sounder, method)  # Refuses a sounder that nothing was trained for.
        methods = {one.method for one in localizer.serving(batch.sounder)}
        for name in [method] if method else sorted(methods):
            served[localizer.choose(batch.sounder, name)].append(batch)
    trained = [
        recalibration.recalibrate(loaded.radio_map, one, batches, seed=seed, progress=progress)
        for one, batches in served.items()
    ]
    save_trained(database, version, trained)
    return trained
