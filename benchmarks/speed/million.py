"""Peak memory of the real commands on a map of a million cells with ten rays each."""

import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.speed.measure import Row, synthetic_survey
from benchmarks.speed.scratch import scratch_store
from rmstore.formats import write_ray_table

CELLS = 1_000_000

# A child's peak starts at its parent's size, so a small process stands in between.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_RSS_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024


def rows() -> Iterator[Row]:
    with scratch_store() as (store, folder):
        survey, queries = folder / "survey.parquet", folder / "queries.npz"
        write_ray_table(survey, synthetic_survey(CELLS))
        commands: list[list[object]] = [
            ["ingest", survey, "--station", "city"],
            ["train", "city@1", "--method", "likelihood"],
            ["simulate", "city@1", "-o", queries, "-n", 1000],
            ["locate", "city@1", queries],
        ]
        costs = {words[0]: _cost(["--db", store.database.url(), *words]) for words in commands}
    yield Row(
        what=f"{CELLS:,} cells: ingest, train the likelihood method, locate 1,000",
        value=max(peak_gb for peak_gb, _ in costs.values()),
        unit="GB",
        bound="at most",
        target=4,
        detail=", ".join(f"{name} {gb:.1f} GB in {s:.0f} s" for name, (gb, s) in costs.items()),
    )


def _cost(words: list[object]) -> tuple[float, float]:
    """The command's peak resident gigabytes, and its seconds."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "rmstore", *map(str, words)]
    started_s = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return int(done.stdout) * _RSS_UNIT_BYTES / 1e9, time.perf_counter() - started_s
