"""Running independent tasks, in this process or on a Dask cluster.

Tasks read from and write to the database themselves. A task is safe to repeat: it first checks
whether its result is stored already, and it stores that under a unique key. No password is ever
sent to a cluster; each worker needs its own.
"""

import hashlib
import logging
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from localizer.progress import Progress
from rmstore.db import Database
from rmstore.errors import Error, InputError
from rmstore.store.jobs import worker
from rmstore.store.jobs.worker import Destination

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Task(Generic[Result]):
    kind: str  # Dask's dashboard groups by it.
    key: str  # The same whenever the work is the same.
    work: Callable[[Database], Result]  # Picklable, such as a partial of a module's function.


def run_tasks(
    database: Database,
    tasks: Sequence[Task[Result]],
    scheduler: str | None,
    progress: Progress,
    stage: str,
) -> list[Result | Error]:
    """Return the tasks' results in order. A task that fails gives its error, and the rest go on."""
    if not tasks:
        return []
    results: dict[int, Result | Error] = {}
    finished = (
        _on_cluster(database, tasks, scheduler) if scheduler else _in_this_process(database, tasks)
    )
    progress(stage, 0, len(tasks))
    with closing(finished):
        for place, result in finished:
            results[place] = result
            progress(stage, len(results), len(tasks))
    return [results[place] for place in range(len(tasks))]


def _in_this_process(
    database: Database, tasks: Sequence[Task[Result]]
) -> Generator[tuple[int, Result | Error], None, None]:
    for place, task in enumerate(tasks):
        try:
            yield place, task.work(database)
        except Error as error:
            yield place, error


def _on_cluster(
    database: Database, tasks: Sequence[Task[Result]], scheduler: str
) -> Generator[tuple[int, Result | Error], None, None]:
    with Destination.held(database) as destination, _client(scheduler) as client:
        from distributed import as_completed

        _check_workers(client, destination)
        keys = [_dask_key(task, destination) for task in tasks]
        futures = client.map(
            worker.run, [task.work for task in tasks], key=keys, destination=destination
        )
        places = {key: place for place, key in enumerate(keys)}
        for future in as_completed(futures, loop=client.loop):
            yield places[future.key], _result(future)


@contextmanager
def _client(scheduler: str) -> Iterator["Client"]:
    try:
        from distributed import Client
        from distributed.utils import silence_logging_cmgr
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. In the checkout, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot use the Dask scheduler at {scheduler!r}: {str(error).rstrip('.')}. "
            "Give the address that `dask scheduler` printed, such as tcp://HOST:8786."
        ) from None
    # Failures come back as results, and Dask would also print each with its traceback.
    with silence_logging_cmgr(logging.CRITICAL), client:
        yield client


def _check_workers(client: "Client", destination: Destination) -> None:
    """Check the workers first, so that a wrong setup gives one refusal and not one per task.

    Workers that join later are checked when they run a task.
    """
    try:
        client.run_on_scheduler(worker.require_release, destination)
        answers = client.run(worker.check, destination, on_error="return")
    except ImportError as error:
        answers = {client.scheduler.address: error}
    if not answers:
        warnings.warn("The cluster has no workers yet. Waiting for one.", stacklevel=2)
    for address, answer in answers.items():
        if isinstance(answer, Error):
            raise type(answer)(f"Worker {address}: {answer}")
        if isinstance(answer, ImportError):
            raise InputError(f"{address}: {answer}. Install rmstore on scheduler and workers.")


def _dask_key(task: Task[Any], destination: Destination) -> str:
    """Name a task for Dask. The name is this run's own, so no other client's result is taken."""
    digest = hashlib.sha256(f"{destination.lock_key}\n{task.key}".encode()).hexdigest()
    return f"{task.kind}-{digest[:32]}"


def _result(future: Any) -> Any:
    try:
        return future.result()
    except Error as error:
        return error
    except Exception as error:  # Such as a task that kept killing its worker, or a lost scheduler.
        reason = " ".join(str(error).split())
        return Error(f"The cluster did not finish the task ({type(error).__name__}): {reason}")
