"""What the worker processes of one `rmstore serve --workers N` tell each other, through a folder.

Any worker may get a request for /metrics or /readyz, and it must answer for all of them.
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.parser import text_string_to_metric_families

_PUBLISH_EVERY_S = 1.0


@dataclass(frozen=True, kw_only=True)
class Seat:
    """One worker's place among the others."""

    folder: Path
    number: int  # From 0.
    workers: int


class Siblings:
    """Publishes this worker's metrics and readiness, and reads those of all workers."""

    def __init__(
        self, seat: Seat, registry: CollectorRegistry, is_warm: Callable[[], bool]
    ) -> None:
        self._seat, self._registry, self._is_warm = seat, registry, is_warm
        self._stopping, self._lock = threading.Event(), threading.Lock()
        self._publisher = threading.Thread(target=self._keep_publishing, daemon=True)

    def start(self) -> None:
        self._publisher.start()

    def close(self) -> None:
        self._stopping.set()
        self._publisher.join()

    @property
    def all_are_warm(self) -> bool:
        return len(list(self._seat.folder.glob("*.warm"))) == self._seat.workers

    def collect(self) -> Iterable[Metric]:
        """Return the metrics of all workers, each sample with its worker's number as a label."""
        self._publish()
        merged: dict[str, Metric] = {}
        for path in sorted(self._seat.folder.glob("*.metrics")):
            for family in text_string_to_metric_families(path.read_bytes().decode()):
                for sample in family.samples:
                    sample.labels["worker"] = path.stem
                if merged.setdefault(family.name, family) is not family:
                    merged[family.name].samples += family.samples
        return merged.values()

    def _keep_publishing(self) -> None:
        while not self._stopping.wait(_PUBLISH_EVERY_S):
            self._publish()

    def _publish(self) -> None:
        own = self._seat.folder / str(self._seat.number)
        with self._lock, suppress(OSError):  # A full disk must not stop the worker.
            own.write_bytes(generate_latest(self._registry))
            own.replace(own.with_suffix(".metrics"))  # So that nobody reads half a file.
            if self._is_warm():
                own.with_suffix(".warm").touch()
