"""The HTTP service: its throughput, and how it bears oversize bodies and large batches."""

from benchmarks.speed.service.throughput import rows

__all__ = ["rows"]
