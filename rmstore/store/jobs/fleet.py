"""Training every version that lacks a model: one task per version and method."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Literal

import sqlalchemy as sa

from localizer.methods.engines import methods_for
from localizer.progress import Progress
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database
from rmstore.db.tables import map_versions, models
from rmstore.errors import Error
from rmstore.store.jobs.tasks import Task, run_tasks
from rmstore.store.maps.map_arrays import load_maps
from rmstore.store.maps.versions import MapVersion, select_versions
from rmstore.store.models.model_storage import known_part_of_sounder, save_trained
from rmstore.store.models.reference_error import reference_error


@dataclass(frozen=True, kw_only=True)
class Training:
    """The outcome of training one version with one method."""

    station: str
    version: int
    method: str
    outcome: Literal["trained", "skipped", "failed"]  # Skipped: trained or pruned meanwhile.
    # The figures of analytics.models. They are None unless the outcome is "trained".
    median_m: float | None = None
    p90_m: float | None = None
    at_condition: str | None = None
    typical_error_m: float | None = None
    error: str | None = None  # Why it failed.


def train_all(
    database: Database,
    sounder: Sounder,
    method: str | None,
    seed: int,
    conditions: Sequence[Condition] | None,
    scheduler: str | None,
    progress: Progress,
) -> list[Training]:
    """Train every version and method that lacks a model for the sounder, and report on each."""
    methods = methods_for(sounder, method)
    with database.transaction(snapshot=True) as connection:
        lacking = _lacking(connection, sounder, methods)
    tasks = [
        Task(
            "train",
            _task_key(version, name, sounder),
            partial(_train, version, name, sounder, seed, conditions),
        )
        for version, name in lacking
    ]
    results = run_tasks(database, tasks, scheduler, progress, "Training")
    return [_record(*asked, result) for asked, result in zip(lacking, results, strict=True)]


def _lacking(
    connection: sa.Connection, sounder: Sounder, methods: Sequence[str], *conditions: Any
) -> list[tuple[MapVersion, str]]:
    """List the pairs of unpruned version and method that have no model for this sounder."""
    conditions = (map_versions.c.pruned_at.is_(None), *conditions)
    stored = sa.select(*models.c["map_version_id", "method", "sounder"]).join(map_versions)
    served = {
        (row.map_version_id, row.method)
        for row in connection.execute(stored.where(*conditions))
        if known_part_of_sounder(row.sounder).matches(sounder)
    }
    return [
        (version, method)
        for version, method in product(select_versions(connection, *conditions), methods)
        if (version.id, method) not in served
    ]


def _task_key(version: MapVersion, method: str, sounder: Sounder) -> str:
    described = str(sounder) + (repr(sounder.panel) if sounder.panel else "")
    return f"{version.id}/{method}/{hashlib.sha256(described.encode()).hexdigest()[:16]}"


def _train(
    version: MapVersion,
    method: str,
    sounder: Sounder,
    seed: int,
    conditions: Sequence[Condition] | None,
    database: Database,
) -> dict[str, Any] | None:
    """Train and store one model. Returns its figures, or None if another run stored it first."""
    from localizer.calibration.training import train

    with database.transaction(snapshot=True) as connection:
        if not _lacking(connection, sounder, [method], map_versions.c.id == version.id):
            return None
        (radio_map,) = load_maps(connection, [version])
    trained = train(radio_map, sounder, method, seed=seed, conditions=conditions)
    is_new = save_trained(database, version, [trained], _task_key(version, method, sounder))
    if not is_new:
        return None
    return vars(reference_error(trained)) | {"typical_error_m": trained.calibration.typical_error_m}


def _record(version: MapVersion, method: str, result: dict[str, Any] | Error | None) -> Training:
    asked = partial(Training, station=version.station, version=version.version, method=method)
    if isinstance(result, Error):
        return asked(outcome="failed", error=str(result))
    return asked(outcome="skipped") if result is None else asked(outcome="trained", **result)
