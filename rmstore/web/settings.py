"""The service's limits, and the settings of one service process."""

from dataclasses import dataclass

MIB = 2**20
MAX_BATCH = 10_000  # Observations in one request.
MAX_DELAYS = 8192  # Of one power map.
MAX_SAMPLES = 2**22  # Of one observation.


@dataclass(frozen=True, kw_only=True)
class Settings:
    require_tokens: bool = False
    keep_observations: bool = False
    max_body_bytes: int = 16 * MIB
    max_queue: int = 128  # Requests that have begun and are not yet answered.
    cache_bytes: int = 2048 * MIB
    threads: int | None = None  # Threads that locate. None means one per core.
    poll_s: float = 0.5
    body_timeout_s: float = 30.0
    commit_timeout_s: float = 10.0

    @property
    def max_unpacked_bytes(self) -> int:
        """How large the arrays of a compressed `.npz` may be."""
        return 4 * self.max_body_bytes
