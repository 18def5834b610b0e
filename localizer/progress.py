"""The callback through which long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the number of steps done and the total number of steps."""


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""
