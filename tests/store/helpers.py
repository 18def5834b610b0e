import os
import subprocess
import sys
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from threading import Barrier

import numpy as np

from tests.database import execute


def assert_same(one, other):
    """Equal all the way down, arrays in type and shape too."""
    if is_dataclass(one):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, Mapping):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=one.dtype.kind != "U")
    else:
        assert one == other


def count(url, table):
    return execute(url, f"SELECT count(*) FROM {table}")[0][0]


def at_once(*works):
    """Runs each in a thread of its own, all released together, and returns their results."""
    barrier = Barrier(len(works))

    def released(work):
        barrier.wait()
        return work()

    with ThreadPoolExecutor(len(works)) as pool:
        return list(pool.map(released, works))


def wait_until(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.05)
    return found


def backdate(url, moment, fix_ids):
    """As if these fixes had been logged then."""
    ids = np.asarray(fix_ids).tolist()
    execute(url, "UPDATE rmstore.fixes SET located_at = %s WHERE fix_id = ANY(%s)", [moment, ids])
    keys = "UPDATE rmstore.idempotency_keys SET located_at = %s WHERE fix_ids[1] = ANY(%s)"
    execute(url, keys, [moment, ids])


def start_command(*words, **environment):
    """The command line in a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", "rmstore", *map(str, words)],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
