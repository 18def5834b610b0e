"""Reading a locate request's body in either format, within the service's limits."""

from typing import Any

import numpy as np

from localizer.radio.observations import Observations
from rmstore.errors import InputError
from rmstore.store.log.entries import MAX_COORDINATE_M
from rmstore.web.bodies.json_body import read_json
from rmstore.web.bodies.npz_body import ZIP_MAGIC, declared_bytes, read_npz
from rmstore.web.http.error_responses import Refusal
from rmstore.web.http.request_schemas import OPTION_NAMES, LocateQuery
from rmstore.web.settings import MAX_BATCH, MAX_DELAYS, MAX_SAMPLES

_WIDENING = 4  # A sample of one byte, or of one digit, becomes a float of four.


def memory_needed(body: bytes, max_unpacked_bytes: int) -> int:
    """Estimate how many bytes the body's observations take once they are read."""
    size_bytes = declared_bytes(body) if body.startswith(ZIP_MAGIC) else len(body)
    return int(min(_WIDENING * size_bytes, max_unpacked_bytes))


def read_locate_body(
    query: LocateQuery, body: bytes, max_unpacked_bytes: int
) -> tuple[Observations, dict[str, Any]]:
    """Return the observations and the options of a request.

    The first bytes tell the format, because clients often send a wrong Content-Type. An option in
    a JSON object replaces the query's. A file may be sent as it was recorded, so its `device` and
    `captured_at` count only where the query gives none.
    """
    options = {name: getattr(query, name) for name in OPTION_NAMES}
    if body.startswith(ZIP_MAGIC):
        labels = [name for name in ("device", "captured_at") if options[name] is None]
        observations, own_options = read_npz(query.station, body, max_unpacked_bytes, labels)
    else:
        observations, own_options = read_json(body)
    require_locatable(observations)
    return observations, options | own_options


def require_locatable(observations: Observations) -> None:
    """Refuse observations that are beyond the service's limits, or whose truth is no position."""
    _require_within_limits(observations)
    _require_possible_positions(observations)


def samples_per_observation(observations: Observations) -> int:
    """Count what locating one observation works on. For CSI that includes gaps in the comb."""
    sounder = observations.sounder
    if sounder.kind == "power":
        return sounder.antennas * sounder.delay_count
    subcarriers = round(sounder.bandwidth_hz / sounder.subcarrier_spacing_hz)
    return observations.snapshots * sounder.antennas * subcarriers


def _require_within_limits(observations: Observations) -> None:
    sounder = observations.sounder
    if len(observations) > MAX_BATCH:
        detail = f"The batch has {len(observations):,} observations. Send up to {MAX_BATCH:,}."
    elif sounder.kind == "power" and sounder.delay_count > MAX_DELAYS:
        detail = (
            f"One power map has {sounder.delay_count:,} delays, and the limit is {MAX_DELAYS:,}. "
            "Cut it to the delays around its paths."
        )
    elif (samples := samples_per_observation(observations)) > MAX_SAMPLES:
        detail = (
            f"One observation spans {samples:,} samples, and the limit is {MAX_SAMPLES:,}. "
            "Send fewer snapshots, and check that the first axis counts the observations."
        )
    else:
        return
    raise Refusal(413, "too_large", detail)


def _require_possible_positions(observations: Observations) -> None:
    impossible = abs(observations.true_xy_m) >= MAX_COORDINATE_M
    if impossible.any():
        row = int(np.nonzero(impossible)[0][0])
        raise InputError(
            f"The true position of observation {row} is ({observations.x_m[row]:g}, "
            f"{observations.y_m[row]:g}). Give x_m and y_m in metres in the scene's frame, "
            "or NaN (null in JSON) where they are unknown."
        )
