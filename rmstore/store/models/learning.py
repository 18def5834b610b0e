"""Learning a station's next version from a drive test. No transaction is open while it computes."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

import sqlalchemy as sa

from localizer.calibration.recalibration import calibrated
from localizer.calibration.records import Trained
from localizer.learning import learn as learning_from_captures
from localizer.learning.records import Learning
from localizer.progress import Progress
from localizer.radio.observations import Observations
from rmstore.db import Database
from rmstore.db.locks import Lock, hold
from rmstore.db.tables import learnings, map_versions
from rmstore.errors import InputError
from rmstore.store.log.labelled import read_labelled
from rmstore.store.maps.saving import Provenance, insert_map
from rmstore.store.maps.versions import MapVersion, find_again, find_whole_version, select_versions
from rmstore.store.models.loading import LoadedVersion, load_version
from rmstore.store.models.model_storage import insert_trained, newest_calibration_ids
from rmstore.store.times import aware


def learn(
    database: Database,
    ref: str,
    captures: Sequence[Observations],
    position_sigma_m: float,
    source_name: str | None,
    note: str,
    seed: int,
    progress: Progress,
) -> tuple[MapVersion, Learning]:
    """Store the learned map with a model for everything that its parent has one for."""
    if not captures:
        raise InputError("There are no captures. Give CSI with x_m and y_m.")
    with database.transaction(snapshot=True) as connection:
        parent = _load(connection, ref)
    provenance = Provenance(
        station=parent.version.station,
        source_name=source_name,
        note=f"Learned from version {parent.version.version}. {note}".rstrip(),
    )
    chosen = {parent.localizer.choose(batch.sounder, "likelihood") for batch in captures}
    if len(chosen) > 1:
        sounders = " and ".join(sorted(str(one.sounder) for one in chosen))
        raise InputError(f"The captures are {sounders}. Learn from one sounder at a time.")
    (own,) = chosen
    learning = learning_from_captures.learn(
        parent.radio_map,
        own,
        captures,
        position_sigma_m=position_sigma_m,
        seed=seed,
        progress=progress,
    )
    others = [
        _carried_over(one, learning, seed, progress)
        for one in parent.trained.values()
        if one is not own
    ]
    with database.transaction() as connection:
        hold(connection, Lock.VERSION_NUMBERS, parent.version.station_id)
        find_again(connection, parent.version)  # Its station may have been removed meanwhile.
        station_id, author = parent.version.station_id, database.author
        version_id = insert_map(
            connection, learning.radio_map, provenance, station_id, author, progress
        )
        _insert_learning(connection, learning, version_id, parent.version)
        insert_trained(connection, version_id, [learning.trained, *others], author)
        return select_versions(connection, map_versions.c.id == version_id)[0], learning


def logged_captures(
    database: Database, ref: str, since: datetime | None, until: datetime | None
) -> list[Observations]:
    """Read the station's kept and labelled CSI, of the sounder that has the most of it."""
    with database.transaction(snapshot=True) as connection:
        loaded = _load(connection, ref)
        since, until = (moment and aware(moment) for moment in (since, until))
        batches = read_labelled(connection, loaded.version.station_id, since=since, until=until)
    by_model: dict[Trained, list[Observations]] = defaultdict(list)
    for batch in batches:
        serving = [
            one for one in loaded.localizer.serving(batch.sounder) if one.method == "likelihood"
        ]
        if serving and batch.sounder.kind == "csi":
            by_model[serving[0]].append(batch)
    if not by_model:
        raise InputError(
            f"The log has no kept CSI with true positions that {loaded.version.ref} is trained "
            "for. Locate labelled captures with --keep-observations first, or learn from files."
        )
    most = max(by_model.values(), key=lambda own: sum(map(len, own)))
    if left_out := sum(map(len, batches)) - sum(map(len, most)):
        warnings.warn(f"Left out {left_out} logged observations of other sounders.", stacklevel=3)
    return most


def _load(connection: sa.Connection, ref: str) -> LoadedVersion:
    version = find_whole_version(connection, ref)
    return load_version(connection, version, newest_calibration_ids(connection, version))


def _carried_over(trained: Trained, learning: Learning, seed: int, progress: Progress) -> Trained:
    """A model holds nothing per cell, so it serves the learned map too. Its radii do not."""
    correction = trained.calibration.correction
    if trained.sounder.matches(learning.trained.sounder):
        correction = learning.trained.calibration.correction
    if trained.calibration.basis == "measured" or correction is not trained.calibration.correction:
        warnings.warn(
            f"The radii of {trained.method} for {trained.sounder} are simulated on the learned "
            "map. Run `rmstore calibrate` on the new version to measure them.",
            stacklevel=1,
        )
    return calibrated(learning.radio_map, trained, correction, [], seed, progress)


def _insert_learning(
    connection: sa.Connection, learning: Learning, version_id: int, parent: MapVersion
) -> None:
    assert learning.radio_map.learned is not None
    new = learnings.insert().values(
        map_version_id=version_id,
        station_id=parent.station_id,
        parent_id=parent.id,
        positions=len(learning.radio_map.learned.xy_m),
        captures=learning.captures,
        position_sigma_m=learning.position_sigma_m,
        before_m=learning.before_m.tolist(),
        after_m=learning.after_m.tolist(),
    )
    connection.execute(new)
