"""Measures time and memory so that both sides of a ratio run under the same load."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

# A child's peak memory starts at its parent's size, so a small process launches the command.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_RSS_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024


def by_the_clock(
    *works: Callable[[], object], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Return each function's median seconds. They run in turns, after one round of warm-up."""
    timings_s: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, taken_s in zip(works, timings_s, strict=True):
            started_s = clock()
            work()
            taken_s.append(clock() - started_s)
    return [statistics.median(taken_s[1:]) for taken_s in timings_s]


def per_call(*works: Callable[[int], object], calls: int = 50, rounds: int = 7) -> list[float]:
    """Return each function's CPU seconds per call on this thread. It gets the call's number."""

    def repeat(work: Callable[[int], object]) -> None:
        for call in range(calls):
            work(call)

    repeated = (partial(repeat, work) for work in works)
    return [
        one_s / calls for one_s in by_the_clock(*repeated, rounds=rounds, clock=time.thread_time)
    ]


def processor_s(work: Callable[[], object]) -> float:
    """Return the CPU seconds of all threads for one run, for work that is too long to repeat."""
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def run_python(words: Sequence[object]) -> tuple[list[str], float]:
    """Run a new interpreter, and return the lines it prints and its peak resident gigabytes."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    *lines, peak = done.stdout.splitlines()
    return lines, int(peak) * _RSS_UNIT_BYTES / 1e9
