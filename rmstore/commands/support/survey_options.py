"""Options that `inspect`, `ingest` and `trace` share."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from localizer.maps.radio_map import BuildSettings

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_DEFAULTS = BuildSettings()


class Numbers(click.ParamType):
    """An option's value that is a fixed count of finite numbers, with commas between them."""

    def __init__(self, name: str) -> None:
        self.name = name

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        count = self.name.count(",") + 1
        try:
            numbers = tuple(map(float, value.replace("−", "-").strip("()[] ").split(",")))
        except ValueError:
            numbers = ()
        if len(numbers) != count or not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} is not {self.name}: {count} numbers in metres.", param, ctx)
        return numbers


POSITION = Numbers("X,Y,Z")
WINDOW = Numbers("XMIN,YMIN,XMAX,YMAX")


def _finite(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"{value} is not a finite number.")
    return value


def _columns(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    parts = [pair.partition("=") for pair in pairs]
    if not all(name and heading for name, _, heading in parts):
        raise click.BadParameter("give NAME=HEADING, as in delay_ns=ToA.")
    return {name: heading for name, _, heading in parts}


def number_option(name: str, help: str, default: float | None = None, **more: Any) -> Decorator:
    if default is not None:
        more |= {"default": default, "show_default": True}
    return click.option(name, type=float, callback=_finite, help=help, **more)


def together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


reading_options = together(
    click.option("--tx", metavar="NAME", help="The file's own name for a station, such as BS2."),
    click.option(
        "--subfolder", metavar="NAME", help="The scene to read, if the source holds several."
    ),
    click.option("--window", type=WINDOW, help="Keep only the receivers in this rectangle."),
    click.option(
        "--station-position",
        type=POSITION,
        help="Where the station stands, in metres. Replaces the position in the file.",
    ),
    number_option("--carrier-hz", "The carrier frequency. Replaces the one in the file."),
    number_option(
        "--tx-power-dbm", "The transmit power, for files that do not state it.  [default: 0]"
    ),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME=HEADING",
        callback=_columns,
        help="Read a table's heading or a MATLAB matrix as a standard column, as in delay_ns=ToA. "
        "Repeatable.",
    ),
)
boresight_option = number_option(
    "--boresight-deg", "The azimuth that the array faces, from +x towards +y.  [default: 0]"
)
min_gain_option = number_option(
    "--min-gain-db", "A receiver with no ray this strong makes no map cell.", _DEFAULTS.min_gain_db
)
version_options = together(
    click.option("--scene", metavar="NAME", help="The scene that the station belongs to."),
    click.option("--note", default="", help="A remark to keep with the version."),
    boresight_option,
    min_gain_option,
    number_option(
        "--dynamic-range-db",
        "Only rays within this many dB of a cell's strongest are merged into its paths (atoms).",
        _DEFAULTS.dynamic_range_db,
    ),
    number_option(
        "--merge-delay-s",
        "Rays may merge into one path if their delays are this close.",
        _DEFAULTS.merge_delay_s,
    ),
    number_option(
        "--merge-u",
        "Rays may merge into one path if their direction cosines are this close.",
        _DEFAULTS.merge_u,
    ),
    click.option(
        "--max-atoms",
        type=click.IntRange(1, 1000),
        default=_DEFAULTS.max_atoms,
        show_default=True,
        help="The most merged paths (atoms) that a map cell keeps.",
    ),
)


def take_record(kind: Any, options: dict[str, Any]) -> Any:
    """Removes the options that are named like a dataclass's fields, and builds it from them."""
    return kind(**{field.name: options.pop(field.name) for field in fields(kind)})
