"""Times reading and checking a ray table, against `pandas.read_csv` of the same file."""

import tempfile
from pathlib import Path

from benchmarks.measure import run_python
from benchmarks.synthetic import synthetic_survey
from rmstore.formats import write_ray_table

# Each side runs in a process of its own, which reports its processor time.
_MEASURE = """
import sys, time
{setup}
started_s = time.process_time()
{work}
print(time.process_time() - started_s)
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
                (taken_s,), peak_gb = run_python(["-c", code, path])
                print(f"  {name:<18}{float(taken_s):6.2f} s {peak_gb:6.2f} GB")


if __name__ == "__main__":
    main()
