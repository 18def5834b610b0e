"""Print the performance table. Run it on a machine that does nothing else.

python -m benchmarks.speed [PART ...]
"""

import sys
from importlib import import_module

from threadpoolctl import threadpool_limits

PARTS = ("likelihood", "palm", "storage", "million", "service")


def main(parts: list[str]) -> None:
    if not set(parts) <= set(PARTS):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    print("| What | Measured | Target | Met | Detail |\n|---|---|---|---|---|")
    for part in parts or PARTS:
        module = import_module(f"benchmarks.speed.{part}")
        with threadpool_limits(1, user_api="blas"):  # The unit D is one thread's.
            for row in module.rows():
                target = f"{'≤' if row.bound == 'at most' else '≥'} {row.target:g} {row.unit}"
                met = "yes" if row.met else "**no**"
                cells = (row.what, f"{row.value:.3g} {row.unit}", target, met, row.detail)
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
