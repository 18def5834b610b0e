"""What /metrics reports."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


def drift_metrics(reasons: Mapping[str, str | None]) -> CollectorRegistry:
    """Make the gauge of drifting stations. It describes the log, and not one process."""
    registry = CollectorRegistry()
    summary = "1 if analytics.drift says that the station is drifting, else 0."
    gauge = Gauge("drifting", summary, ["station"], namespace="rmstore", registry=registry)
    for station, reason in reasons.items():
        gauge.labels(station).set(reason is not None)
    return registry


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        own: dict = {"namespace": "rmstore", "registry": self.registry}
        self.requests = Counter("requests", "Requests answered.", ["route", "code"], **own)
        self.request_seconds = Histogram(
            "request_seconds",
            "Time from a request's headers to its answer.",
            ["route"],
            buckets=_SECONDS,
            **own,
        )
        self.queued = Gauge("queued_requests", "Requests begun and not yet answered.", **own)
        self.fixes = Counter("fixes", "Fixes logged.", ["station", "status"], **own)
        self.commit_requests = Histogram(
            "commit_requests", "Requests per commit.", buckets=(1, 2, 4, 8, 16, 32, 64, 128), **own
        )
        self.commit_seconds = Histogram(
            "commit_seconds", "Time per commit.", buckets=_SECONDS, **own
        )
        self.live_version = Gauge(
            "live_version", "The version that answers for a loaded station.", ["station"], **own
        )
        self.cached_versions = Gauge("cached_versions", "Versions in memory.", **own)
        self.cached_bytes = Gauge("cached_bytes", "Memory of the cached versions' arrays.", **own)
        self.failed_reloads = Counter(
            "failed_reloads", "Changes that could not be loaded; the old version answers.", **own
        )
        self.database_up = Gauge("database_up", "Whether the last poll succeeded.", **own)
