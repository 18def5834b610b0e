"""How soon the demo shows its first fixes and its picture, as after a fresh installation."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.scratch import scratch_store
from benchmarks.speed.rows import Row, time_ratio


def rows() -> Iterator[Row]:
    with scratch_store() as (_, folder):
        environment = {
            **{k: v for k, v in os.environ.items() if k != "RMSTORE_DATABASE_URL"},
            "RMSTORE_HOME": str(folder / "home"),
            "NUMBA_CACHE_DIR": str(folder / "kernels"),
        }
        command = [sys.executable, "-m", "rmstore", "demo", "--plot", str(folder / "demo.png")]
        started_s = time.perf_counter()
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as demo:
            said = [(time.perf_counter() - started_s, line) for line in demo.stderr or ()]
        if demo.returncode:
            raise RuntimeError("".join(line for _, line in said))
    drawn_s = next(at_s for at_s, line in said if line.startswith("Drew the fixes"))
    yield time_ratio(
        "The demo's first fixes and picture, against all of it", drawn_s, said[-1][0], 0.333
    )
