"""Size limits on surveys, which keep a damaged or hostile file from filling the memory.

For comparison, the largest public scenes have 1.2 million receivers per station.
"""

from rmstore.errors import FormatError

MAX_FILE_BYTES = 16 * 2**30
MAX_SIDE_FILE_BYTES = 256 * 2**20
MAX_JSON_BYTES = 2**30  # Parsed JSON takes several times its size in memory.
MAX_UNPACKED_BYTES = 64 * 2**30
MAX_ZIP_MEMBERS = 200_000
MAX_TRANSMITTERS = 10_000
MAX_RECEIVERS = 20_000_000
MAX_RAYS = 200_000_000
MAX_RAYS_PER_RECEIVER = 100_000


def require_at_most(count: float, limit: int, what: str, source: str) -> None:
    """Refuses the file called `source` if it holds more than `limit` of something."""
    if count > limit:
        raise FormatError(
            f"{source} holds {count:,.0f} {what}, and the limit is {limit:,}. "
            "Split it into smaller parts, or save it again if it is damaged."
        )
