"""Options for the commands that read observation files: what a file lacks, or calls otherwise."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import click

from localizer.errors import InputError
from localizer.radio.given_arrays import observation_warning
from localizer.radio.observations import Csi, PowerMaps
from rmstore.commands.support.survey_options import Decorator, together
from rmstore.formats.observations.layout import ObservationLayout

_WORDS = {"true": 1.0, "false": 0.0, "none": math.nan}

_options = together(
    click.option(
        "--variable",
        "layout_variables",
        multiple=True,
        metavar="KEY=NAME",
        help="Read the observation file's variable NAME as KEY, as in csi=H or trigger_ns=t0. "
        "A name alone is read as csi. Repeatable.",
    ),
    click.option(
        "--axes",
        "layout_axes",
        metavar="AXIS,...",
        help="The axes of the samples in the file, as in subcarrier,antenna,observation. The "
        "others are snapshot, iq, beam and delay. A flat array needs lengths, as in antenna=4.",
    ),
    click.option(
        "--subcarrier-spacing-hz",
        "layout_spacing_hz",
        type=float,
        help="The spacing of the subcarriers, for a file that does not list their frequencies.",
    ),
    click.option(
        "--fft-order",
        "layout_fft_order",
        is_flag=True,
        help="The subcarriers start with the carrier, and not with the lowest frequency.",
    ),
    click.option(
        "--trigger-s",
        "layout_trigger_s",
        metavar="SECONDS",
        help="The trigger of every observation: 0 if delays are absolute, or none if they are "
        "unsynchronized. Replaces the file's.",
    ),
    click.option(
        "--set",
        "layout_values",
        multiple=True,
        metavar="KEY=VALUE",
        help="Give any other key of the observation file, as in clock_sigma_ns=100. Repeatable.",
    ),
)


def layout_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options to a command, which gets them all as one argument, `layout`."""

    @wraps(command)
    def with_layout(*arguments: Any, **options: Any) -> Any:
        names = [name for name in options if name.startswith("layout_")]
        layout = _layout(**{name.removeprefix("layout_"): options.pop(name) for name in names})
        return command(*arguments, layout=layout, **options)

    return _options(with_layout)


def plot_options(summary: str) -> Decorator:
    """Adds `--plot`, which draws one observation, and `--plot-index`, which chooses it."""
    return together(
        click.option("--plot", metavar="FILE.png", type=Path, help=summary),
        click.option(
            "--plot-index",
            type=click.IntRange(min=0),
            default=0,
            show_default=True,
            help="The observation to draw, counted from 0.",
        ),
    )


def read_checked(path: str | os.PathLike[str], layout: ObservationLayout) -> PowerMaps | Csi:
    """Reads a whole file, and warns of faults in its samples, such as power given in dB."""
    from localizer.diagnosis.faults import sample_faults
    from rmstore.formats.observations.observation_file import read_observations

    observations = read_observations(path, layout=layout)
    for fault in sample_faults(observations):
        observation_warning(f"{path}: {fault}")
    return observations


def _layout(
    variables: tuple[str, ...],
    axes: str | None,
    spacing_hz: float | None,
    fft_order: bool,
    trigger_s: str | None,
    values: tuple[str, ...],
) -> ObservationLayout:
    given = {key: _value(text) for key, text in _pairs("--set", values).items()}
    if spacing_hz is not None:
        given["subcarrier_spacing_hz"] = spacing_hz
    if trigger_s is not None:
        given["trigger_s"] = _value(trigger_s)
    names = _pairs("--variable", tuple(one if "=" in one else f"csi={one}" for one in variables))
    try:
        return ObservationLayout(variables=names, values=given, axes=axes, fft_order=fft_order)
    except InputError as error:
        raise click.UsageError(str(error)) from None


def _pairs(option: str, texts: tuple[str, ...]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for key, _, value in (text.partition("=") for text in texts):
        if not (key and value) or key in pairs:
            raise click.UsageError(f"{option} takes a key, an = and a value, once for each key.")
        pairs[key.strip()] = value.strip()
    return pairs


def _value(text: str) -> Any:
    """Returns a number if the text spells one, and otherwise the text."""
    with suppress(ValueError):
        return float(text.replace("−", "-"))
    return _WORDS.get(text.lower(), text)
