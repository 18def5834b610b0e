"""How much a survey may hold. The largest public scenes have 1.2 million receivers a station."""

from rmstore.errors import FormatError

MAX_FILE_BYTES = 16 * 2**30
MAX_SIDE_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 64 * 2**30
MAX_ZIP_MEMBERS = 200_000
MAX_TRANSMITTERS = 10_000
MAX_RECEIVERS = 20_000_000
MAX_RAYS = 200_000_000
MAX_RAYS_PER_RECEIVER = 100_000


def require_at_most(count: float, limit: int, what: str, source: str) -> None:
    if count > limit:
        raise FormatError(
            f"{source} holds {count:,.0f} {what}, and the limit is {limit:,}. "
            "Split the scene into smaller parts, or save it again if it is damaged."
        )
