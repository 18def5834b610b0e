"""Reading and checking a ray table, against `pandas.read_csv` of the same file."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.speed.measure import synthetic_survey
from rmstore.formats import write_ray_table

# Each side runs in a process of its own, which reports its CPU time and its peak memory.
_MEASURE = """
import resource, sys, time
{setup}
started_s = time.process_time()
{work}
taken_s = time.process_time() - started_s
print(taken_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
_OURS = _MEASURE.format(
    setup="from rmstore.formats import check_survey, read_survey",
    work="check_survey(read_survey(sys.argv[1], station_position_m=(0, 0, 1.5)).survey)",
)
_PANDAS = _MEASURE.format(setup="import pandas", work="pandas.read_csv(sys.argv[1])")


def main() -> None:
    for cells in (85_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "rays.csv"
            write_ray_table(path, synthetic_survey(cells))
            print(f"{10 * cells:,} rays, {path.stat().st_size / 1e6:,.0f} MB")
            for name, code in (("read and checked", _OURS), ("pandas.read_csv", _PANDAS)):
                taken_s, peak_gb = _run(code, path)
                print(f"  {name:<18}{taken_s:6.2f} s {peak_gb:6.2f} GB")


def _run(code: str, path: Path) -> tuple[float, float]:
    # A shell in between, because a process starts out with its parent's peak memory.
    command = ["sh", "-c", '"$@"; true', "sh", sys.executable, "-c", code, str(path)]
    taken_s, peak = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return float(taken_s), float(peak) / (1e9 if sys.platform == "darwin" else 1e6)


if __name__ == "__main__":
    main()
