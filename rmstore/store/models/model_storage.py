"""Saving and loading trained models with their calibrations.

A model is stored as safetensors (its arrays) and JSON (its settings), with one checksum over both.
"""

import hashlib
import json
import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import safetensors.numpy
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSON, insert

from localizer.arrays import Floats
from localizer.calibration.records import Calibration, CalibrationSet, Correction, Trained
from localizer.methods.engines import has_engine
from localizer.methods.interface import Model
from localizer.radio.panel import Panel
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database
from rmstore.db.locks import Lock, hold
from rmstore.db.tables import activation_pins, calibration_sets, calibrations, models
from rmstore.errors import ConflictError, CorruptError, InputError
from rmstore.store.maps.versions import MapVersion, find_again

_PER_FIX_COLUMNS = ("score", "error_m", "misfit")
_ARRAY_HEADER_BYTES = 20
_CORRECTION_FIELDS = [field.name for field in fields(Correction)]
_PANEL_FIELDS = {field.name for field in fields(Panel)}
_SOUNDER_FIELDS = {field.name for field in fields(Sounder)}
_CALIBRATED_MODELS = calibrations.join(models)


def save_trained(
    database: Database, version: MapVersion, trained: Sequence[Trained], task_key: str | None = None
) -> bool:
    """Store all of the models in one transaction, and return whether they were stored.

    Nothing is stored if a model with the same `task_key` exists already.
    """
    with database.transaction() as connection:
        hold(connection, Lock.RELEASES, version.station_id)
        find_again(connection, version)  # It may have been pruned since it was read.
        return insert_trained(connection, version.id, trained, database.author, task_key)


def insert_trained(
    connection: sa.Connection,
    version_id: int,
    trained: Sequence[Trained],
    author: str,
    task_key: str | None = None,
) -> bool:
    """Like `save_trained`, within the caller's transaction."""
    for place, one in enumerate(trained):
        new = insert(models).values(
            map_version_id=version_id,
            task_key=None if place else task_key,
            created_by=author,
            **_model_columns(one),
        )
        once = new.on_conflict_do_nothing(index_elements=["task_key"]).returning(models.c.id)
        if (model_id := connection.scalar(once)) is None:
            return False
        _insert_calibration(connection, one.calibration, version_id, model_id, author)
    return True


def newest_calibration_ids(
    connection: sa.Connection, version: MapVersion, *conditions: Any
) -> list[int]:
    """Find the newest calibration for each method and sounder. `STATION@V` locates with these."""
    query = (
        sa.select(calibrations.c.id, models.c.method, models.c.sounder)
        .select_from(_CALIBRATED_MODELS)
        .where(calibrations.c.map_version_id == version.id, *conditions)
        .order_by(calibrations.c.id.desc())
    )
    newest: dict[int, tuple[str, Sounder]] = {}
    for calibration_id, method, settings in connection.execute(query):
        sounder = known_part_of_sounder(settings)
        if not any(method == m and _is_same(sounder, s) for m, s in newest.values()):
            newest[calibration_id] = (method, sounder)
    return sorted(newest)


def pinned_calibration_ids(
    connection: sa.Connection, activation_ids: Sequence[int]
) -> dict[int, list[int]]:
    """Find, for each activation, the ids of the calibrations that it made live."""
    pins = activation_pins.c
    query = sa.select(pins.activation_id, pins.calibration_id).order_by(pins.calibration_id)
    pinned: dict[int, list[int]] = {activation_id: [] for activation_id in activation_ids}
    for row in connection.execute(query.where(pins.activation_id.in_(activation_ids))):
        pinned[row.activation_id].append(row.calibration_id)
    return pinned


def load_trained(
    connection: sa.Connection, versions: Sequence[MapVersion], calibration_ids: Sequence[int]
) -> dict[int, Trained]:
    """Load calibrations with their models, by calibration id, in two statements.

    `versions` are the map versions that they belong to, which error messages name.
    """
    refs = {version.id: version.ref for version in versions}
    sets = _load_sets(connection, calibration_ids)
    query = (
        sa.select(
            *calibrations.c["id", "map_version_id", *_CORRECTION_FIELDS],
            *models.c["method", "sounder", "format_version", "weights", "sha256"],
            sa.cast(models.c.settings, sa.Text).label("settings"),
        )
        .select_from(_CALIBRATED_MODELS)
        .where(calibrations.c.id.in_(calibration_ids))
        .order_by(calibrations.c.id)
    )
    return {
        row.id: Trained(
            method=row.method,
            sounder=known_part_of_sounder(row.sounder),
            model=_checked_model(row, refs[row.map_version_id]),
            calibration=Calibration(
                sets=tuple(sets[row.id]),
                correction=Correction(**{name: getattr(row, name) for name in _CORRECTION_FIELDS}),
            ),
        )
        for row in connection.execute(query)
    }


def known_part_of_sounder(stored: dict[str, Any]) -> Sounder:
    """Make a Sounder from its stored settings, leaving out any field that a newer release added.

    That is enough to tell which model a new training replaces. Loading such a model is refused.
    """
    known = {name: stored[name] for name in stored.keys() & _SOUNDER_FIELDS}
    if panel := known.get("panel"):
        known["panel"] = {name: panel[name] for name in panel.keys() & _PANEL_FIELDS}
    return Sounder(**known)


def _is_same(one: Sounder, other: Sounder) -> bool:
    """Whether a model for one sounder replaces the model for the other.

    This is stricter than `matches`, so that a model for 80 MHz does not replace the one for 100
    MHz.
    """
    return one.matches(other) and math.isclose(one.bandwidth_hz, other.bandwidth_hz, rel_tol=0.01)


def _model_columns(trained: Trained) -> dict[str, Any]:
    model = trained.model
    settings = _json(dict(model.settings), f"The settings of the {trained.method} model")
    weights = safetensors.numpy.save({k: np.asarray(v, order="C") for k, v in model.arrays.items()})
    return {
        "method": trained.method,
        "sounder": json.loads(_json(asdict(trained.sounder), "The sounder's settings")),
        "format_version": model.format_version,
        "settings": sa.cast(sa.literal(settings, sa.Text), JSON),
        "weights": weights,
        "sha256": _checksum(model.format_version, settings, weights),
    }


def _json(values: dict[str, Any], what: str) -> str:
    try:
        return json.dumps(values, allow_nan=False, default=lambda number: number.tolist())
    except (ValueError, AttributeError) as error:
        raise InputError(f"{what} are not plain, finite JSON: {error}.") from None


def _checksum(format_version: int, settings: str, weights: bytes) -> str:
    return hashlib.sha256(f"{format_version}\n{settings}\n".encode() + weights).hexdigest()


def _checked_model(row: Any, ref: str) -> Model:
    """Make the model of a row, unless it is corrupt or a newer release wrote it."""
    if _checksum(row.format_version, row.settings, row.weights or b"") != row.sha256:
        raise CorruptError(
            f"The {row.method} model of {ref} is corrupt: it does not match its checksum. "
            f"Restore a backup, or run `rmstore train {shlex.quote(ref)}` and promote it again."
        )
    if novelty := _unknown_to_this_release(row):
        raise ConflictError(
            f"The {row.method} model of {ref} has {novelty}, which a newer rmstore wrote. "
            "Install that release, or train and promote the version with this one."
        )
    return Model(
        settings=json.loads(row.settings),
        arrays=safetensors.numpy.load(row.weights),
        format_version=row.format_version,
    )


def _unknown_to_this_release(row: Any) -> str | None:
    if not has_engine(row.method, row.format_version):
        return f"format {row.format_version}"
    of_panel = (row.sounder.get("panel") or {}).keys() - _PANEL_FIELDS
    if unknown := sorted((row.sounder.keys() - _SOUNDER_FIELDS) | of_panel):
        return f"a sounder with the fields {', '.join(unknown)}"
    return None


def _insert_calibration(
    connection: sa.Connection, calibration: Calibration, version_id: int, model_id: int, author: str
) -> None:
    new = calibrations.insert().values(
        map_version_id=version_id,
        model_id=model_id,
        basis=calibration.basis,
        typical_error_m=calibration.typical_error_m,
        created_by=author,
        **asdict(calibration.correction),
    )
    calibration_id = connection.scalar(new.returning(calibrations.c.id))
    rows = [
        {
            "calibration_id": calibration_id,
            "place": place,
            "basis": one.basis,
            "first_arrival_aligned": one.first_arrival_aligned,
            **asdict(one.condition),
            **{
                name: np.asarray(getattr(one, name), np.float32).tolist()
                for name in _PER_FIX_COLUMNS
            },
        }
        for place, one in enumerate(calibration.sets)
    ]
    connection.execute(calibration_sets.insert(), rows)


def _load_sets(
    connection: sa.Connection, calibration_ids: Sequence[int]
) -> dict[int, list[CalibrationSet]]:
    columns = calibration_sets.c
    query = (
        sa.select(
            *(column for column in columns if column.name not in _PER_FIX_COLUMNS),
            *(sa.func.array_send(columns[name]).label(name) for name in _PER_FIX_COLUMNS),
        )
        .where(columns.calibration_id.in_(calibration_ids))
        .order_by(columns.calibration_id, columns.place)
    )
    sets = defaultdict(list)
    for row in connection.execute(query):
        condition = Condition(
            snr_db=row.snr_db,
            snapshots=row.snapshots,
            synchronized=row.synchronized,
            clock_sigma_s=row.clock_sigma_s,
        )
        sets[row.calibration_id].append(
            CalibrationSet(
                condition=condition,
                first_arrival_aligned=row.first_arrival_aligned,
                basis=row.basis,
                **{name: _floats(getattr(row, name)) for name in _PER_FIX_COLUMNS},
            )
        )
    return sets


def _floats(sent: bytes) -> Floats:
    """Decode a real[] from PostgreSQL's binary format, in which each value follows its length."""
    return np.frombuffer(sent[_ARRAY_HEADER_BYTES:], ">f4")[1::2].astype(np.float32)
