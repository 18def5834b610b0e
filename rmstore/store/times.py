"""Reading and checking the times that users give."""

import re
from datetime import UTC, datetime, timedelta

from rmstore.errors import InputError

# There is no "m", which could mean minutes or months.
_AGE = re.compile(r"([0-9]{1,5}) ?(min|minutes?|h|hours?|d|days?|w|weeks?)")
_UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def time_ago(age: str) -> datetime | None:
    """Return the time that lies an age such as `7d` before now, or None if the text is no age."""
    if not (found := _AGE.fullmatch(age.strip())):
        return None
    try:
        return datetime.now(UTC) - timedelta(**{_UNITS[found[2][0]]: int(found[1])})
    except OverflowError:
        return None


def aware(moment: datetime) -> datetime:
    """Return the time, after checking that it has a zone and a plausible year."""
    if moment.utcoffset() is None:
        raise InputError(f"The time {moment.isoformat()} has no zone. Add one, such as Z for UTC.")
    if not 1900 < moment.year < 9000:
        raise InputError(f"The time {moment.isoformat()} is out of range. Check the clock.")
    return moment
