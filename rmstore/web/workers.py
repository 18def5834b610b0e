"""Serving from several processes that share one listening socket.

Python runs one thread at a time, which limits how many single requests one process can answer.
Each worker is a whole service with its own maps in memory. The parent only watches over them.
"""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

import rmstore
from localizer.parallel import default_threads
from rmstore.errors import Error
from rmstore.web.replica.service import Service
from rmstore.web.replica.siblings import Seat
from rmstore.web.server import DRAIN_S, Server, prepare_process
from rmstore.web.settings import Settings

_log = logging.getLogger(__name__)

_RESTART_PAUSE_S = 1.0


def run_workers(
    database_url: str | None, settings: Settings, listener: socket.socket, workers: int
) -> None:
    """Keep this many workers running until KeyboardInterrupt, and then let them finish."""
    settings = replace(settings, threads=settings.threads or max(1, default_threads() // workers))
    running: dict[int, BaseProcess] = {}
    with tempfile.TemporaryDirectory(prefix="rmstore-workers-") as folder:

        def start(number: int) -> None:
            seat = Seat(folder=Path(folder), number=number, workers=workers)
            # A fork would share this process's database connections.
            process = multiprocessing.get_context("spawn").Process(
                target=_work, args=(database_url, settings, listener, seat)
            )
            process.start()
            running[number] = process

        try:
            for number in range(workers):
                start(number)
            while True:
                wait([process.sentinel for process in running.values()])
                time.sleep(_RESTART_PAUSE_S)
                for number, process in list(running.items()):
                    if (code := process.exitcode) is not None:
                        _log.error("Worker %d ended with code %d. Starting it again.", number, code)
                        start(number)
        finally:
            listener.close()
            _stop(list(running.values()))


def _stop(processes: list[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    deadline_s = time.monotonic() + DRAIN_S + 5
    for process in processes:
        process.join(max(0.0, deadline_s - time.monotonic()))
        process.kill()


def _work(
    database_url: str | None, settings: Settings, listener: socket.socket, seat: Seat
) -> None:
    os.setpgrp()  # Ctrl-C then reaches only the parent, which stops the workers in good order.
    prepare_process()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        with (
            suppress(KeyboardInterrupt),
            rmstore.connect(database_url) as store,
            Service(store, settings, seat) as service,
        ):
            Server(service, listener).answer()
    except Error as error:
        _log.error("Worker %d cannot start. %s", seat.number, error)
        sys.exit(1)


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, and they would keep the port."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
