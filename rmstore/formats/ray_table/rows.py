"""Gathers the rows of a ray table, block by block, into receivers."""

import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from localizer.arrays import Bools, Floats, Ints, offsets_of, take_rows
from localizer.maps.survey import RAY_COLUMNS
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.ray_table.columns import REQUIRED, TX, Column
from rmstore.formats.ray_table.delimited_text import Block
from rmstore.formats.ray_table.ignored_columns import Labels, why_it_splits
from rmstore.formats.ray_table.numbers import Numbers
from rmstore.formats.read_errors import survey_warning
from rmstore.formats.survey.assembly import flat_survey
from rmstore.formats.survey.contents import Reading
from rmstore.formats.survey.unused_slots import look_like_fill, unused_slots

_AXES = ("x_m", "y_m", "z_m")


class _Rows:
    """Collects one station's rows. Consecutive rows at one position store that position once."""

    def __init__(self) -> None:
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self._labels: dict[str, list[Ints]] = defaultdict(list)  # By ignored column.

    def add(
        self, row: Ints, values: dict[str, Floats], labels: dict[str, Ints], is_ray: Bools
    ) -> None:
        for heading, codes in labels.items():
            self._labels[heading].append(codes[is_ray])
        heights_m = values.get("z_m", np.full(len(row), np.nan))
        position_m = np.column_stack([values["x_m"], values["y_m"], heights_m])
        starts = np.flatnonzero(_differs_from_previous(position_m))
        self._parts["position_m"].append(position_m[starts])
        self._parts["counts"].append(np.add.reduceat(is_ray, starts, dtype=np.int64))
        self._parts["row"].append(row[is_ray].astype(np.uint32))
        for name in values.keys() & RAY_COLUMNS:
            dtype = np.float64 if name == "delay_s" else np.float32
            self._parts[name].append(values[name][is_ray].astype(dtype, copy=False))

    def reading(self, source: str, watched: Sequence[str]) -> Reading:
        """Builds the survey. Frees each column as it is joined, to keep the peak memory low."""
        run_m = _with_heights(self._take("position_m"), source)
        position_m, counts, order = _receivers(run_m, self._take("counts"))
        columns = {name: self._take(name)[order] for name in list(self._parts)}
        row = columns.pop("row")
        if "aod_zenith_deg" in columns and np.isnan(columns["aod_zenith_deg"]).all():
            del columns["aod_zenith_deg"]
        survey = flat_survey(position_m, counts, columns)
        used = np.flatnonzero(~unused_slots(survey.rays)) if watched else np.arange(0)
        for heading in watched:
            label = np.concatenate(self._labels.pop(heading))[order]
            if reason := why_it_splits(heading, label, survey, used, row):
                survey_warning(
                    f"{source}: the ignored column {heading!r} has several values, and {reason}. "
                    "They are all merged into one map. If it tells stations, sectors or bands "
                    f"apart, read them separately with --column {shlex.quote(f'tx={heading}')}."
                )
                break
        return Reading(survey=survey, row=row)

    def _take(self, name: str) -> np.ndarray:
        return np.concatenate(self._parts.pop(name))


def gather(
    blocks: Iterable[Block], columns: Mapping[str, Column], ignored: Sequence[str], source: str
) -> dict[str, Reading]:
    """Returns each station's rays by name. A table without a station column has the name "".

    Each block has the cells of `columns`, and then those of the `ignored` headings.
    """
    watched = {heading: Labels() for heading in ignored}
    numbers, total = Numbers(source), 0
    gathered: dict[str, _Rows] = defaultdict(_Rows)
    for row, arrays in blocks:
        total += len(row)
        limits.require_at_most(total, limits.MAX_RAYS, "rows or more", source)
        cells = dict(zip(columns, arrays[: len(columns)], strict=True))
        labels = {
            heading: codes
            for heading, others in zip(ignored, arrays[len(columns) :], strict=True)
            if (codes := watched[heading].codes_of(others)) is not None
        }
        values = {
            name: _in_our_unit(numbers.of(cells[name], column.heading, row), column)
            for name, column in columns.items()
            if name != TX
        }
        is_filled, is_ray = _classify_rows(values, row, columns, source)
        for tx, mine in _by_transmitter(cells.get(TX), is_filled):
            kept = slice(None) if mine.all() else mine
            own_values = {name: column[kept] for name, column in values.items()}
            own_labels = {heading: codes[kept] for heading, codes in labels.items()}
            gathered[tx].add(row[kept], own_values, own_labels, is_ray[kept])
    if not gathered:
        raise FormatError(f"{source} has a header but no rows. Export it again.")
    if "" in gathered and len(gathered) > 1:
        raise FormatError(f"{source} leaves {columns[TX].heading} empty in some rows. Fill it in.")
    with_few_values = [heading for heading, one in watched.items() if one.are_few]
    return {tx: rows.reading(source, with_few_values) for tx, rows in gathered.items()}


def _in_our_unit(values: Floats, column: Column) -> Floats:
    if column.conversion.to_db:
        return 10 * np.log10(values)  # A power of 0 becomes -inf, which is no ray.
    scale, offset = column.conversion.scale, column.conversion.offset
    if (scale, offset) == (1, 0):
        return values
    # Dividing by a whole power of ten rounds better than multiplying by its inverse.
    return values / round(1 / scale) if 0 < scale < 0.1 else offset + scale * values


def _classify_rows(
    values: dict[str, Floats], row: Ints, columns: Mapping[str, Column], source: str
) -> tuple[Bools, Bools]:
    """Returns which rows are not empty, and which hold a ray.

    A row with only a position stands for a receiver without rays.
    """
    blank = {name: np.isnan(values[name]) for name in REQUIRED}
    is_ray = ~(blank["delay_s"] & blank["power_db"] & blank["aod_azimuth_deg"])
    is_ray &= values["power_db"] != -np.inf
    is_filled = is_ray | ~(blank["x_m"] & blank["y_m"])
    for name, is_blank in blank.items():
        lacking = is_blank & (is_filled if name in _AXES else is_ray)
        if name not in _AXES and lacking.any():  # Unused slots are counted and dropped later.
            lacking &= ~look_like_fill(*(values[one] for one in REQUIRED[2:]))
        if lacking.any():
            more = f", as in at least {lacking.sum() - 1:,} more rows" * int(lacking.sum() > 1)
            raise FormatError(
                f"{source}, row {row[lacking.argmax()]:,}: {columns[name].heading.strip()} is "
                f"empty or NaN{more}. Fill it in or remove the row; if it is the last, the file "
                "was cut."
            )
    return is_filled, is_ray


def _by_transmitter(cells: pa.Array | None, is_filled: Bools) -> list[tuple[str, Bools]]:
    if cells is None:
        return [("", is_filled)] if is_filled.any() else []
    coded = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null("")).dictionary_encode()
    code = coded.indices.to_numpy()
    used = np.unique(code[is_filled])
    limits.require_at_most(len(used), limits.MAX_TRANSMITTERS, "transmitters", "The table")
    spellings: dict[str, list[int]] = defaultdict(list)
    for one in used.tolist():
        # Fixed-width exports pad with NUL, and macOS writes accents as characters of their own.
        name = coded.dictionary[one].as_py().replace("\0", "").strip()
        spellings[unicodedata.normalize("NFC", name)].append(one)
    return [(name, is_filled & np.isin(code, codes)) for name, codes in spellings.items()]


def _differs_from_previous(position_m: Floats) -> Bools:
    after, before = position_m[1:], position_m[:-1]
    differs = (after != before) & ~(np.isnan(after) & np.isnan(before))
    return np.concatenate([[True], differs[:, 0] | differs[:, 1] | differs[:, 2]])


def _with_heights(run_m: Floats, source: str) -> Floats:
    """Fills empty heights from other rows at the same x and y, so that no receiver is split."""
    height_m = run_m[:, 2]
    is_blank = np.isnan(height_m)
    if is_blank.all() or not is_blank.any():
        return run_m
    spots, spot = np.unique(run_m[:, 0] + 1j * run_m[:, 1], return_inverse=True)
    lowest_m, highest_m = np.full((2, len(spots)), np.nan)
    np.fmin.at(lowest_m, spot, height_m)
    np.fmax.at(highest_m, spot, height_m)
    if (is_unclear := is_blank & (lowest_m < highest_m)[spot]).any():
        x_m, y_m, _ = run_m[is_unclear.argmax()]
        raise FormatError(
            f"{source} has receivers at several heights at ({x_m:.8g}, {y_m:.8g}), and a row "
            "there whose height is empty or NaN. Fill it in."
        )
    return np.column_stack([run_m[:, :2], np.where(is_blank, lowest_m[spot], height_m)])


def _receivers(run_m: Floats, run_counts: Ints) -> tuple[Floats, Ints, Ints | slice]:
    """Joins the runs of rows that share a position into receivers.

    Returns their positions, their ray counts, and the order that groups the rays by receiver.
    """
    by_position = np.lexsort(run_m.T[::-1])
    starts = np.flatnonzero(_differs_from_previous(run_m[by_position]))
    if len(starts) == _differs_from_previous(run_m).sum():  # Each receiver's rows are together.
        starts = np.flatnonzero(_differs_from_previous(run_m))
        return run_m[starts], np.add.reduceat(run_counts, starts), slice(None)
    _, order = take_rows(offsets_of(run_counts), by_position)
    return run_m[by_position[starts]], np.add.reduceat(run_counts[by_position], starts), order
