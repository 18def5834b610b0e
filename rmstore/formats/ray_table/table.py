"""Reads and writes the ray table: one row per ray, as CSV-like text, Parquet or a DataFrame."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from localizer.maps.survey import RAY_COLUMNS, Survey
from rmstore.errors import FormatError
from rmstore.formats import limits
from rmstore.formats.files.folder import File
from rmstore.formats.files.saving import replacing
from rmstore.formats.files.text import Text
from rmstore.formats.ray_table import delimited_text
from rmstore.formats.ray_table.columns import REQUIRED, TX, Column, ColumnNames
from rmstore.formats.ray_table.ignored_columns import places_to_watch
from rmstore.formats.ray_table.rows import gather
from rmstore.formats.read_errors import optional_file, parsing, survey_warning
from rmstore.formats.survey.assembly import position_of
from rmstore.formats.survey.contents import Contents, Reading, Transmitter, in_natural_order

_METADATA_KEY = b"rmstore"
_BLOCK_ROWS = 2**16
_RECEIVERS_PER_WRITE = 2**15
_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def text_contents(text: Text, names: ColumnNames) -> Contents:
    with parsing(text.name, "a table of text"):
        header = delimited_text.find_header(text, names)
        columns = names.resolve(header.headings, text.name)
        readings = _text_readings(text, header, columns)
        if len(header.headings) - 1 in _places(columns) and text.ends_in_a_number():
            survey_warning(
                f"{text.name} ends without a line break. Check that it was not cut short."
            )
    _warn_of_guessed_names(text, readings)
    return contents_of(readings)


def _warn_of_guessed_names(text: Text, names: Iterable[str]) -> None:
    """A wrong code page garbles the stations' names, and can split or merge stations."""
    is_guessed = text.encoding == "cp1252"
    if unsure := [one for one in names if (is_guessed and not one.isascii()) or "\ufffd" in one]:
        survey_warning(
            f"{text.name} is not UTF-8 throughout, so a station's name is read as {unsure[0]!r} by "
            "a guess. If that is wrong, save the file as UTF-8."
        )


def parquet_contents(file: File, names: ColumnNames) -> Contents:
    with (
        parsing(file, "a Parquet file"),
        pyarrow.parquet.ParquetFile(file.fetch(), page_checksum_verification=True) as table,
    ):
        limits.require_at_most(table.metadata.num_rows, limits.MAX_RAYS, "rows", str(file))
        every = table.schema_arrow.names
        columns = names.resolve(every, str(file))
        ignored = [every[place] for place in places_to_watch(every, _places(columns))]
        headings = [column.heading for column in columns.values()] + ignored
        batches = table.iter_batches(_BLOCK_ROWS, columns=headings, use_threads=False)
        readings = gather(_numbered(batches, headings), columns, ignored, str(file))
        if stated := (table.schema_arrow.metadata or {}).get(_METADATA_KEY):
            loss = "Its station, carrier and boresight are not used."
            with optional_file(loss), parsing(f"The metadata of {file}", "rmstore's"):
                readings = {tx: _with_metadata(one, stated) for tx, one in readings.items()}
    return contents_of(readings)


def frame_contents(frame: Any, names: ColumnNames, source: str) -> Contents:
    """Reads a pandas DataFrame, or anything that Arrow can make a table of. Rows count from 1."""
    with parsing(source, "a table"):
        if hasattr(frame, "iloc"):
            if any(name is not None for name in frame.index.names):
                frame = frame.reset_index(allow_duplicates=True)
            headings = [str(heading) for heading in frame.columns]
        else:
            frame = pa.table(frame)
            headings = frame.column_names
        columns = names.resolve(headings, source)
        ignored = places_to_watch(headings, _places(columns))
        arrays = {
            str(at): _from_pandas(frame.iloc[:, at]) if hasattr(frame, "iloc") else frame.column(at)
            for at in _places(columns) + ignored
        }
        blocks = _numbered(pa.table(arrays).to_batches(_BLOCK_ROWS), list(arrays))
        return contents_of(gather(blocks, columns, [headings[at] for at in ignored], source))


def write_ray_table(
    path: str | os.PathLike[str], survey: Survey, *, boresight_deg: float | None = None
) -> None:
    """Writes CSV, TSV or Parquet, depending on the file's ending, without losing a digit.

    A Parquet file also records the station's position, carrier and boresight.
    """
    ending = Path(path).suffix.lower()
    if ending not in (*_DELIMITERS, ".parquet"):
        raise FormatError(f"{path} has no known ending. Name it .csv, .tsv or .parquet.")
    tables = _tables(survey)
    first = next(tables)
    with replacing(path) as stream:
        if ending == ".parquet":
            writer = _parquet_writer(stream, first.schema, survey, boresight_deg)
        else:
            stream.write(f"{_DELIMITERS[ending].join(first.column_names)}\n".encode())
            options = pyarrow.csv.WriteOptions(include_header=False, delimiter=_DELIMITERS[ending])
            writer = pyarrow.csv.CSVWriter(stream, first.schema, write_options=options)
        with writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)


def _places(columns: Mapping[str, Column]) -> list[int]:
    return [column.place for column in columns.values()]


def contents_of(readings: Mapping[str, Reading], format: str = "ray-table") -> Contents:
    transmitters = [
        Transmitter(name=tx, read=partial(readings.__getitem__, tx))
        for tx in sorted(readings, key=in_natural_order)
    ]
    return Contents(format=format, transmitters=transmitters)


def _text_readings(
    text: Text, header: delimited_text.Header, columns: dict[str, Column]
) -> dict[str, Reading]:
    """Tries the fastest way to split the rows first, and the most forgiving last."""
    places = _places(columns)
    ignored = places_to_watch(header.headings, places)
    headings = [header.headings[place].strip() for place in ignored]
    plain = [column.place for name, column in columns.items() if name != TX]
    for numeric in (plain, []):
        with suppress(delimited_text.IrregularRowsError):
            blocks = delimited_text.fast_blocks(text, header, places, numeric, ignored)
            return gather(blocks, columns, headings, text.name)
    blocks = delimited_text.tolerant_blocks(text, header, places + ignored)
    return gather(blocks, columns, headings, text.name)


def _numbered(batches: Any, headings: list[str]) -> Iterator[delimited_text.Block]:
    row = 1
    for batch in batches:
        yield np.arange(row, row + len(batch)), [batch.column(heading) for heading in headings]
        row += len(batch)


def _from_pandas(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Such as numbers and text in one column.
        return pa.array(series.astype("string"), from_pandas=True)


def _with_metadata(reading: Reading, metadata: bytes) -> Reading:
    """Adds the station's position, carrier and boresight from an exported Parquet file."""
    stated = {key: value for key, value in json.loads(metadata).items() if value is not None}
    station_m = stated.get("station_position_m")
    survey = replace(
        reading.survey,
        station_position_m=position_of(station_m) if station_m else None,
        carrier_hz=float(stated["carrier_hz"]) if "carrier_hz" in stated else None,
    )
    boresight_deg = float(stated["boresight_deg"]) if "boresight_deg" in stated else None
    return replace(reading, survey=survey, boresight_deg=boresight_deg)


def _tables(survey: Survey) -> Iterator[pa.Table]:
    """Yields the rows in blocks. Optional columns that hold no value at all are left out."""
    whole = dict(zip(("x_m", "y_m", "z_m"), survey.position_m.T, strict=True))
    whole |= survey.rays.columns()
    names = [name for name in whole if name in REQUIRED or not np.isnan(whole[name]).all()]
    for start in range(0, max(len(survey), 1), _RECEIVERS_PER_WRITE):
        receivers = slice(start, start + _RECEIVERS_PER_WRITE)
        offsets = survey.rays.offsets[start : receivers.stop + 1]
        part = {
            name: whole[name][offsets[0] : offsets[-1]]
            if name in RAY_COLUMNS
            else np.repeat(whole[name][receivers], np.diff(offsets))
            for name in names
        }
        yield pa.table({k: pa.array(v, mask=np.isnan(v)) for k, v in part.items()})


def _parquet_writer(
    stream: Any, schema: pa.Schema, survey: Survey, boresight_deg: float | None
) -> pyarrow.parquet.ParquetWriter:
    stated = {
        "station_position_m": survey.station_position_m,
        "carrier_hz": survey.carrier_hz,
        "boresight_deg": boresight_deg,
    }
    return pyarrow.parquet.ParquetWriter(
        stream,
        schema.with_metadata({_METADATA_KEY: json.dumps(stated, default=float)}),
        compression="zstd",
        use_dictionary=[name for name in schema.names if name not in RAY_COLUMNS],
        use_byte_stream_split=[name for name in schema.names if name in RAY_COLUMNS],
        write_page_checksum=True,
    )
