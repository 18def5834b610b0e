"""What an operator can set on one service process."""

from dataclasses import dataclass

MIB = 2**20
MAX_BATCH = 10_000  # Observations in one request.
UNPACKED_PER_BODY_BYTE = 4  # How far a compressed .npz may outgrow the body limit.


@dataclass(frozen=True, kw_only=True)
class Settings:
    require_tokens: bool = False
    keep_observations: bool = False
    max_body_bytes: int = 16 * MIB
    max_queue: int = 128  # Requests that have begun and are not yet answered.
    cache_bytes: int = 2048 * MIB
    threads: int | None = None  # That locate. None: one per core.
    poll_s: float = 0.5
    body_timeout_s: float = 30.0
    commit_timeout_s: float = 10.0
