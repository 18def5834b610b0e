"""Draws positions between the map cells, and weighs them by importance sampling.

Points are drawn from a Gaussian around each candidate cell. Each point's weight is divided by the
sum of all nearby cells' Gaussians at that point. This makes the prior uniform over the surveyed
area, however the cells are spaced.
"""

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import inlined, kernel
from localizer.methods.likelihood.fastmath import f32, fast_exp, fast_log
from localizer.methods.likelihood.ideal_line.records import Record, Records

_REACH_SPACINGS = 0.5  # The Gaussian's standard deviation, in spacings of the map.
_EDGE = 0.15  # Added to the sum of Gaussians, so that the prior fades out beyond the last cell.
_MAX_POINTS_PER_CELL = 96
_MIN_CLOCK_SIGMA_NS = 0.7


def _gaussian_offsets(count: int) -> Floats:
    """Return [point, xy]: a spiral of points whose density is a standard Gaussian.

    The first point is the centre. The first n points are evenly spread for any n.
    """
    order = np.arange(count)
    share = sum(((order >> bit) & 1) / 2 ** (bit + 1) for bit in range(count.bit_length()))
    radius = np.sqrt(-2 * np.log1p(-0.97 * share))
    angle = order * np.pi * (3 - 5**0.5)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]).astype(np.float32)


_OFFSETS = _gaussian_offsets(_MAX_POINTS_PER_CELL)


@kernel
def draw_round(
    cells: Records,
    candidates: Records,
    frame: Record,
    scored: Records,
    focus: float,
    enough: float,
    new: Records,
) -> int:
    """Draw the next round of points into `new`, and return how many were drawn.

    None are drawn once the posterior is spread over `enough` effective points among those scored.
    """
    if len(scored):
        probability, _ = weigh(candidates, scored, frame.temperature, frame.peaks_weight)
        if 1 / (probability**2).sum() > enough:
            return 0
    return _draw(cells, candidates, frame, focus, new)


@inlined
def _draw(cells: Records, candidates: Records, frame: Record, focus: float, points: Records) -> int:
    """Share the points out among the candidates, and return how many were drawn.

    In the first round each candidate gets one point, at its centre. In later rounds it gets points
    in proportion to its posterior mass raised to the power `focus`.
    """
    top, total = f32(-np.inf), f32(0)
    for candidate in candidates:
        top = max(top, candidate.log_mass)
    for candidate in candidates:
        total += fast_exp(f32(focus) * (candidate.log_mass - top))
    drawn, owed = 0, 0.5
    for slot, candidate in enumerate(candidates):
        share = fast_exp(f32(focus) * (candidate.log_mass - top)) / total
        owed += share * len(points) if candidate.points else 1.0
        room = min(_MAX_POINTS_PER_CELL - candidate.points, len(points) - drawn)
        for _ in range(min(int(owed), room)):
            points[drawn].candidate = slot
            _place(points[drawn], cells, candidate, frame)
            candidate.points += 1
            drawn += 1
        owed -= int(owed)
    return drawn


@inlined
def _place(point: Record, cells: Records, candidate: Record, frame: Record) -> None:
    """Put the point at the candidate's next offset, and compute its prior."""
    cell, reach_m = cells[candidate.cell], f32(_REACH_SPACINGS) * frame.spacing_m
    x, y = _OFFSETS[candidate.points, 0], _OFFSETS[candidate.points, 1]
    # Offsets are mirrored from cell to cell, so that the first few do not all lean the same way.
    x, y = -x if candidate.cell & 1 else x, -y if candidate.cell & 2 else y
    weights = f32(_EDGE) + fast_exp(f32(-0.5) * (x * x + y * y))
    for slot in range(len(cell.neighbours)):
        if cell.neighbours[slot] >= 0:
            other = cells[cell.neighbours[slot]]
            dx = f32(other.xy_m[0] - cell.xy_m[0]) / reach_m - x
            dy = f32(other.xy_m[1] - cell.xy_m[1]) / reach_m - y
            weights += fast_exp(f32(-0.5) * (dx * dx + dy * dy))
    point.cell, point.first_at_ns = candidate.cell, candidate.first_at_ns
    point.offset_m[0], point.offset_m[1] = x * reach_m, y * reach_m
    if frame.aligned:
        point.held_ns = _along(cell.first_ns_per_m, point)
    else:
        point.held_ns = _along(cell.mean_ns_per_m, point)
    point.log_prior = candidate.log_weight - fast_log(weights)
    if not np.isnan(frame.trigger_ns):
        sigma_ns = max(frame.clock_sigma_ns, _MIN_CLOCK_SIGMA_NS)
        point.log_prior -= 0.5 * ((candidate.clock_ns - point.held_ns) / sigma_ns) ** 2


@inlined
def _along(gradient: Floats, point: Record) -> float:
    return gradient[0] * point.offset_m[0] + gradient[1] * point.offset_m[1]


@inlined
def moved(path: Record, point: Record) -> tuple[float, float, float]:
    """Return a path's delay on the observation's axis, its u and its power, at this point."""
    later_ns = _along(path.delay_ns_per_m, point) - point.held_ns
    power = path.power * fast_exp(_along(path.log_power_per_m, point))
    return point.first_at_ns + path.delay_ns + later_ns, path.u + _along(path.u_per_m, point), power


@inlined
def weigh(
    candidates: Records, points: Records, temperature: float, peaks_weight: float
) -> tuple[Floats, float]:
    """Return each point's posterior probability, and the log of the total before normalizing.

    It also writes each candidate's share of the posterior into its `log_mass`.
    """
    probability = np.empty(len(points), np.float32)
    top, total = f32(-np.inf), f32(0)
    for slot, point in enumerate(points):
        log_prior = point.log_prior - fast_log(f32(candidates[point.candidate].points))
        probability[slot] = point.score / temperature + point.peaks_score * peaks_weight + log_prior
        top = max(top, probability[slot])
    for slot in range(len(points)):
        probability[slot] = fast_exp(max(probability[slot] - top, f32(-50)))
        total += probability[slot]
    mass = np.zeros(len(candidates), np.float32)
    for slot, point in enumerate(points):
        mass[point.candidate] += probability[slot]
        probability[slot] /= total
    for slot, candidate in enumerate(candidates):
        candidate.log_mass = fast_log(mass[slot])
    return probability, top + np.log(total)
