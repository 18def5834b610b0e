"""A log of ten million synthetic fixes: one station's day, its plan, and expiring a month.

python -m benchmarks.fix_log
"""

import time
from datetime import UTC, datetime
from functools import partial

import click

from benchmarks.measure import by_the_clock
from benchmarks.scratch import scratch_store
from benchmarks.synthetic import synthetic_survey
from localizer.radio.sounder import Condition
from rmstore.store import Store

STATIONS = 20

# Fix n belongs to station n mod 20, whose version and calibration have that same id.
_FILL = """
    INSERT INTO rmstore.fixes (
        fix_id, located_at, station_id, map_version_id, calibration_id, cell, x_m, y_m, radius_m,
        alpha, score, snr_db, latency_s, snapshots, synchronized, status, method, basis, device,
        true_x_m, true_y_m
    )
    SELECT
        n, timestamptz '2025-01-01Z' + interval '8760 hours' * (n::float8 / %(count)s), id, id, id,
        0, random(), random(), 1, 0.1, 500, 15, 0.001, 4, true, 'ok', 'likelihood', 'simulated',
        'device-' || mod(n, 10007), truth, truth
    FROM generate_series(0, %(count)s - 1) AS n, LATERAL (
        SELECT 1 + mod(n, %(stations)s) AS id, CASE WHEN mod(n, 7) = 0 THEN 0.5 END AS truth
    ) AS derived
"""
QUERIES = {
    "One station and day": (
        "SELECT count(*), avg(error_m) FROM fixes WHERE station = 'station-7' "
        "AND located_at >= '2025-06-15' AND located_at < '2025-06-16'"
    ),
    "The same from daily_accuracy": (
        "SELECT fixes, p90_m FROM daily_accuracy WHERE station = 'station-7' AND day = '2025-06-15'"
    ),
    "One fix by its id": "SELECT * FROM fixes WHERE fix_id = 4321",
    "The 20 newest fixes": "SELECT * FROM fixes ORDER BY fix_id DESC LIMIT 20",
}


@click.command()
@click.option("--fixes", "count", default=10_000_000, show_default=True)
def main(count: int) -> None:
    with scratch_store() as (store, _):
        _fill(store, count)
        size = "SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree('rmstore.fixes')"
        click.echo(f"{count:,} fixes, {store.sql(size).rows[0][0] / count:.0f} bytes each")
        with store.database.session() as connection:
            connection.execute("SET search_path = analytics")
            for name, query in QUERIES.items():
                (taken_s,) = by_the_clock(partial(connection.execute, query, prepare=False))
                click.echo(f"{name}: {taken_s * 1e3:.1f} ms")
        explain = "EXPLAIN (ANALYZE, COSTS OFF, BUFFERS OFF, TIMING OFF) "
        plan = store.sql(explain + QUERIES["One station and day"])
        click.echo("\n".join(line for (line,) in plan.rows))
        for name, deletion in {
            "Erasing a device": lambda: store.erase("device-42"),
            "Expiring a month": lambda: store.expire(datetime(2025, 2, 1, tzinfo=UTC)),
        }.items():
            started_s = time.perf_counter()
            click.echo(f"{name}: {deletion():,} fixes in {time.perf_counter() - started_s:.2f} s")


def _fill(store: Store, count: int) -> None:
    refs = [
        store.ingest(synthetic_survey(100), station=f"station-{n}").ref for n in range(STATIONS)
    ]
    trained = store.train(refs[0], method="likelihood", conditions=[Condition()])
    for ref in refs[1:]:
        store.save_trained(ref, trained)
    with store.database.session() as connection:
        for month in range(1, 13):
            moment = datetime(2025, month, 1, tzinfo=UTC)
            connection.execute("SELECT rmstore.add_fix_partition(%s)", [moment])
        connection.execute("SET session_replication_role = replica")  # Skips foreign-key checks.
        connection.execute(_FILL, {"count": count, "stations": STATIONS})
        connection.execute("VACUUM ANALYZE")


if __name__ == "__main__":
    main()
