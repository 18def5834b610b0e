"""Peak memory of the real commands on a map of a million cells with ten rays each."""

import time
from collections.abc import Iterator

from benchmarks.measure import run_python
from benchmarks.scratch import scratch_store
from benchmarks.speed.rows import Row
from benchmarks.synthetic import synthetic_survey
from rmstore.formats import write_ray_table

CELLS = 1_000_000
SOUNDERS: dict[str, list[object]] = {
    "power maps": [],
    "32 ports": ["--panel", "2x8x2", "--row-spacing", 1.6, "--pattern", "tr38901"],
}


def rows() -> Iterator[Row]:
    with scratch_store() as (store, folder):
        survey, queries = folder / "survey.parquet", folder / "queries.npz"
        write_ray_table(survey, synthetic_survey(CELLS))
        database: list[object] = ["--db", store.database.url()]
        ingested = _cost([*database, "ingest", survey, "--station", "city"])
        for name, sounder in SOUNDERS.items():
            commands: list[list[object]] = [
                ["train", "city@1", "--method", "likelihood", *sounder],
                ["simulate", "city@1", "-o", queries, "-n", 1000, *sounder],
                ["locate", "city@1", queries],
            ]
            costs = {"ingest": ingested} | {
                str(words[0]): _cost(database + words) for words in commands
            }
            what = f"{CELLS:,} cells, {name}: ingest, train the likelihood method, locate 1,000"
            detail = ", ".join(
                f"{step} {gb:.1f} GB in {s:.0f} s" for step, (gb, s) in costs.items()
            )
            yield Row(what, max(peak_gb for peak_gb, _ in costs.values()), "GB", 4, detail)


def _cost(words: list[object]) -> tuple[float, float]:
    """The command's peak resident gigabytes, and its seconds."""
    started_s = time.perf_counter()
    _, peak_gb = run_python(["-m", "rmstore", *words])
    return peak_gb, time.perf_counter() - started_s
