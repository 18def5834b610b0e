"""What the database costs: ingesting and loading a campus, and logging fixes."""

import os
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

from benchmarks.measure import by_the_clock, per_call
from benchmarks.scratch import scratch_store
from benchmarks.speed.rows import Row, correlation, time_ratio
from benchmarks.synthetic import synthetic_survey
from localizer.radio.sounder import Condition
from rmstore.commands import main
from rmstore.formats import write_observations
from rmstore.store import Store

CAMPUS_CELLS = 85_000
SMALL_MAP_CELLS = 2_000
OBSERVATIONS = 20_000
_TABLES = ("cells", "atoms")


def rows() -> Iterator[Row]:
    with scratch_store() as (store, folder):
        yield _ingesting(store)
        yield _loading(store)
        yield _ingest_growth(store)
        yield _locating(store, folder)


def _ingesting(store: Store) -> Row:
    """Time a whole ingest against a bare COPY of its cells and atoms from prepared bytes."""
    survey = synthetic_survey(CAMPUS_CELLS)
    store.ingest(survey, station="campus")
    with store.database.session() as connection, connection.cursor() as cursor:
        ready = {}
        for table in _TABLES:
            with cursor.copy(f"COPY rmstore.{table} TO STDOUT (FORMAT binary)") as copy:
                ready[table] = b"".join(copy)

        def bare_copy() -> None:
            """Into new tables with the same primary keys, and no checks or triggers."""
            with connection.transaction():
                for table, content in ready.items():
                    cursor.execute(f"DROP TABLE IF EXISTS public.{table}")
                    cursor.execute(
                        f"CREATE TABLE public.{table} (LIKE rmstore.{table} INCLUDING INDEXES)"
                    )
                    with cursor.copy(f"COPY public.{table} FROM STDIN (FORMAT binary)") as copy:
                        copy.write(content)

        ingest_s, copy_s = by_the_clock(
            lambda: store.ingest(survey, station="campus"), bare_copy, rounds=3
        )
    what = f"Ingesting {CAMPUS_CELLS:,} cells, against a bare binary COPY"
    return time_ratio(what, ingest_s, copy_s, 3)


def _ingest_growth(store: Store) -> Row:
    surveys = (synthetic_survey(cells) for cells in (10 * SMALL_MAP_CELLS, SMALL_MAP_CELLS))
    works = (partial(store.ingest, survey, station="growing") for survey in surveys)
    large_s, small_s = by_the_clock(*works)
    return time_ratio("Ingesting 10× the area", large_s, small_s, 10)


def _loading(store: Store) -> Row:
    """Time loading the whole map, raw rays included, against fetching cells and atoms as rows."""
    version_id = store.version("campus@1").id
    with store.database.session() as connection:
        connection.execute("VACUUM ANALYZE")

        def fetchall() -> None:
            for table in _TABLES:
                query = f"SELECT * FROM rmstore.{table} WHERE map_version_id = %s"
                connection.execute(query, [version_id], binary=True).fetchall()

        load_s, fetch_s = by_the_clock(lambda: store.radio_map("campus@1"), fetchall)
    what = f"Loading {CAMPUS_CELLS:,} cells: fetchall against the store"
    return time_ratio(what, fetch_s, load_s, 5, at_least=True)


def _locating(store: Store, folder: Path) -> Row:
    """Time the command, without Python's start and without the time inside the localizer."""
    ref = store.ingest(synthetic_survey(SMALL_MAP_CELLS), station="small").ref
    store.train(ref, method="likelihood", conditions=[Condition()])
    observations, file = store.simulate(ref, count=OBSERVATIONS), folder / "observations.npz"
    write_observations(file, observations)
    words = ["--db", store.database.url(), "locate", ref, str(file), "--format", "csv"]

    def command() -> None:
        with (
            Path(os.devnull).open("w") as nowhere,
            redirect_stdout(nowhere),
            redirect_stderr(nowhere),
        ):
            main(words, standalone_mode=False)

    (command_s,) = by_the_clock(command, rounds=1)
    last_run = "SELECT latency_s FROM fixes ORDER BY fix_id DESC LIMIT %s"
    locating_s = sum(latency_s for (latency_s,) in store.sql(last_run, [OBSERVATIONS]).rows)
    extra_s = (command_s - locating_s) / OBSERVATIONS
    (d_s,) = per_call(correlation(SMALL_MAP_CELLS))
    what = f"`rmstore locate` on {OBSERVATIONS:,} observations, log included, on top of a fix"
    return time_ratio(what, extra_s, d_s, 1, "D")
