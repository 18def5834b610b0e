"""What the database costs: ingesting and loading a campus, and logging fixes."""

import os
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from benchmarks.speed.measure import Row, against, correlation, side_by_side, synthetic_survey
from benchmarks.speed.scratch import by_the_clock, scratch_store
from localizer.sounder import Condition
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
        yield _locating(store, folder)


def _ingesting(store: Store) -> Row:
    """All of ingest (checks, merging, raw rays) against COPY of ready bytes for cells and atoms."""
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
    return Row(
        what=f"Ingesting {CAMPUS_CELLS:,} cells, against a bare binary COPY",
        value=ingest_s / copy_s,
        unit="×",
        bound="at most",
        target=3,
        detail=against(ingest_s, copy_s),
    )


def _loading(store: Store) -> Row:
    """The whole map with its raw rays, against the rows of its cells and atoms alone."""
    version_id = store.version("campus@1").id
    with store.database.session() as connection:
        connection.execute("VACUUM ANALYZE")

        def fetchall() -> None:
            for table in _TABLES:
                query = f"SELECT * FROM rmstore.{table} WHERE map_version_id = %s"
                connection.execute(query, [version_id], binary=True).fetchall()

        load_s, fetch_s = by_the_clock(lambda: store.radio_map("campus@1"), fetchall)
    return Row(
        what=f"Loading {CAMPUS_CELLS:,} cells, against fetchall",
        value=fetch_s / load_s,
        unit="×",
        bound="at least",
        target=5,
        detail=against(load_s, fetch_s),
    )


def _locating(store: Store, folder: Path) -> Row:
    """The command without Python's start, less the time that it spent inside the localizer."""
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
    (d_s,) = side_by_side(correlation(SMALL_MAP_CELLS))
    return Row(
        what=f"`rmstore locate` on {OBSERVATIONS:,} observations, log included, on top of a fix",
        value=extra_s / d_s,
        unit="D",
        bound="at most",
        target=1,
        detail=against(extra_s, d_s),
    )
