"""Sharing the locating threads fairly between requests.

The threads work in short turns, which alternate between two kinds:

- A turn for arrivals reads new requests and locates the first slice of each. Most requests hold a
  single observation, and are then done.
- A turn for batches locates one more slice of the batch that has waited longest. The steps of a
  request to fuse or track wait in the same line, one at a time.

So a request waits for a few slices of the others, never for a whole batch, and a flood of single
requests cannot keep a batch from finishing. A lone batch gets every thread.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

from localizer.arrays import chunks_of
from localizer.inference.fix import Fixes
from localizer.parallel import CHUNK
from localizer.radio.observations import Observations, PowerMaps
from rmstore.store.log.entries import LocateRequest, LogEntry

Located = tuple[LocateRequest, LogEntry]
Reader = Callable[[], LocateRequest]
"""Reads and checks one request. It runs on a locating thread, since a body may be large."""

_ARRIVALS_TURN_S = 0.02
# A slice should take some tens of milliseconds. Its length follows from the request alone, never
# from a clock, so that the same request always gets the same fixes.
_SAMPLES_PER_SLICE = 100_000
_PALM_SLOWDOWN = 8  # Roughly how much longer PALM takes for a fix than the likelihood method.
_MOST_JOINED = 4  # Larger requests gain little from being located together.


class _Job:
    """One request that has been read, and the fixes of its slices so far."""

    def __init__(self, request: LocateRequest, future: Future[Located]) -> None:
        self.request, self.future = request, future
        self.slices = chunks_of(request.observations, _slice_length(request))
        self.slices_begun = 0
        self._found: dict[int, Fixes] = {}
        self._locating_s = 0.0
        self._lock = threading.Lock()

    def locate_slice(self, place: int) -> None:
        if self.future.done():  # Another slice has failed.
            return
        try:
            self._add(place, *self.request.locate(self.slices[place], threads=1))
        except Exception as error:
            with self._lock:
                if not self.future.done():
                    self.future.set_exception(error)

    def _add(self, place: int, fixes: Fixes, taken_s: float) -> None:
        with self._lock:
            self._found[place] = fixes
            self._locating_s += taken_s
            if len(self._found) < len(self.slices):
                return
        whole = Fixes.concatenate([self._found[n] for n in range(len(self.slices))])
        self.future.set_result((self.request, self.request.entry(whole, self._locating_s)))


class Scheduler:
    """The locating threads. Safe to share between threads."""

    def __init__(self, threads: int) -> None:
        self._arrivals: deque[tuple[Reader, Future[Located]]] = deque()
        # Each is a job with a slice that nobody has begun, or a single step.
        self._batches: deque[_Job | Callable[[], None]] = deque()
        self._is_arrivals_turn = self._is_closing = False
        self._changed = threading.Condition()
        self._threads = [threading.Thread(target=self._work, name="locate") for _ in range(threads)]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Stop after the current turns. Nobody waits for an answer any more by then."""
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def submit(self, read: Reader) -> Future[Located]:
        future: Future[Located] = Future()
        with self._changed:
            self._arrivals.append((read, future))
            self._changed.notify()
        return future

    def submit_step(self, step: Callable[[], Any]) -> Future[Any]:
        """Run a short piece of other work, in a turn for batches."""
        future: Future[Any] = Future()
        with self._changed:
            self._batches.append(partial(_run_step, step, future))
            self._changed.notify()
        return future

    def _work(self) -> None:
        while turn := self._next_turn():
            turn()
            del turn  # An idle thread must not keep a batch in memory.

    def _next_turn(self) -> Callable[[], None] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._arrivals or self._batches or self._is_closing)
            if self._is_closing:
                return None
            self._is_arrivals_turn = not self._is_arrivals_turn
            if self._arrivals and (self._is_arrivals_turn or not self._batches):
                return self._serve_arrivals
            waiting = self._batches.popleft()
            return self._begin_slice(waiting) if isinstance(waiting, _Job) else waiting

    def _begin_slice(self, job: _Job) -> Callable[[], None]:
        """Claim a job's next slice, and put the job at the end of the queue if it has more."""
        with self._changed:
            place = job.slices_begun
            job.slices_begun += 1
            if job.slices_begun < len(job.slices):
                self._batches.append(job)
                self._changed.notify()
        return lambda: job.locate_slice(place)

    def _serve_arrivals(self) -> None:
        joinable: dict[Hashable, list[_Job]] = defaultdict(list)
        end_s = time.monotonic() + _ARRIVALS_TURN_S
        for _ in range(CHUNK):
            try:
                read, future = self._arrivals.popleft()
            except IndexError:
                break
            if job := _read(read, future):
                if key := _joining_key(job):
                    joinable[key].append(job)
                else:
                    self._begin_slice(job)()
            if time.monotonic() > end_s:
                break
        for jobs in joinable.values():
            _locate_together(jobs)


def _run_step(step: Callable[[], Any], future: Future[Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(step())
        except Exception as error:
            future.set_exception(error)


def _read(read: Reader, future: Future[Located]) -> _Job | None:
    if not future.set_running_or_notify_cancel():
        return None
    try:
        return _Job(read(), future)
    except Exception as error:
        future.set_exception(error)
        return None


def _slice_length(request: LocateRequest) -> int:
    sounder = request.observations.sounder
    snapshots = request.observations.snapshots if sounder.kind == "csi" else 1
    cost = snapshots * sounder.antennas * sounder.delay_count
    cost *= _PALM_SLOWDOWN if request.trained.method == "palm" else 1
    return max(1, min(CHUNK, _SAMPLES_PER_SLICE // cost))


def _joining_key(job: _Job) -> Hashable | None:
    """Small requests with the same key can be located in one call, which saves a third of the time.

    That is done only for power maps and the likelihood method. There a fix does not depend on the
    other observations of the call, not even in its rounding.
    """
    request, maps = job.request, job.request.observations
    if not isinstance(maps, PowerMaps) or request.trained.method != "likelihood":
        return None
    if len(maps) > _MOST_JOINED or len(job.slices) > 1:
        return None
    return request.trained, request.alpha, maps.sounder, maps.snapshots, maps.delay_s.tobytes()


def _locate_together(jobs: Sequence[_Job]) -> None:
    try:
        entries = _joined_entries([job.request for job in jobs])
    except Exception:  # Find out whose fault it is, so that only that request fails.
        for job in jobs:
            job.locate_slice(0)
        return
    for job, entry in zip(jobs, entries, strict=True):
        job.future.set_result((job.request, entry))


def _joined_entries(requests: Sequence[LocateRequest]) -> list[LogEntry]:
    joined = Observations.concatenate([request.observations for request in requests])
    fixes, taken_s = requests[0].locate(joined, threads=1)
    entries, start = [], 0
    for request in requests:
        count = len(request.observations)
        own = fixes.take(slice(start, start + count))
        entries.append(request.entry(own, taken_s * count / len(joined)))
        start += count
    return entries
