"""Evaluating a stored version. The results are stored, but no model or fix that it makes."""

from collections.abc import Sequence
from dataclasses import asdict

from localizer.evaluation.protocol import DEFAULT_QUERIES, evaluate_captures, evaluate_survey
from localizer.evaluation.results import Evaluation
from localizer.progress import Progress
from localizer.radio.observations import Observations
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database
from rmstore.db.tables import evaluation_results, evaluations
from rmstore.errors import InputError
from rmstore.store.maps.versions import MapVersion
from rmstore.store.models.loading import load_version, resolve
from rmstore.store.names import file_name


def evaluate(
    database: Database,
    ref: str,
    *,
    sounder: Sounder | None,
    captures: Observations | None,
    captures_name: str | None,
    methods: Sequence[str] | None,
    conditions: Sequence[Condition] | None,
    queries: int | None,
    alpha: float,
    seed: int,
    progress: Progress,
) -> Evaluation:
    """Evaluate on the captures if there are any, and else on receivers held out of the survey."""
    if captures is not None and (sounder or conditions or queries):
        raise InputError(
            "Captures bring their own sounder, conditions and number of queries. "
            "Leave those options out, or the captures."
        )
    with database.transaction(snapshot=True) as connection:
        version, calibration_ids = resolve(connection, ref)
        # Stored models were fitted to the whole survey, so they are loaded only to test them on
        # captures. An evaluation on the survey trains its own.
        loaded = load_version(connection, version, [] if captures is None else calibration_ids)
    if captures is None:
        evaluation = evaluate_survey(
            loaded.radio_map,
            sounder or Sounder(),
            methods=methods,
            conditions=conditions,
            queries=DEFAULT_QUERIES if queries is None else queries,
            alpha=alpha,
            seed=seed,
            progress=progress,
        )
    else:
        evaluation = evaluate_captures(
            loaded.radio_map,
            captures,
            list(loaded.trained.values()),
            methods=methods,
            alpha=alpha,
            seed=seed,
            progress=progress,
        )
    _save(database, version, evaluation, captures_name)
    return evaluation


def _save(
    database: Database, version: MapVersion, evaluation: Evaluation, captures_name: str | None
) -> None:
    new = evaluations.insert().values(
        map_version_id=version.id,
        source=evaluation.source,
        captures_name=captures_name and file_name(captures_name),
        sounder=asdict(evaluation.sounder),
        seed=evaluation.seed,
        alpha=evaluation.alpha,
        map_cells=len(evaluation.map_xy_m),
        baseline=evaluation.baseline,
        created_by=database.author,
    )
    with database.transaction() as connection:
        evaluation_id = connection.scalar(new.returning(evaluations.c.id))
        rows = [{"evaluation_id": evaluation_id, **asdict(one)} for one in evaluation.results]
        connection.execute(evaluation_results.insert(), rows)
