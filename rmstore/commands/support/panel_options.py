"""The options that choose a sounder: `--like`, and those that describe a panel and its band."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from localizer.radio.panel import ELEMENT_PATTERNS, ElementPattern, Panel
from localizer.radio.sounder import Sounder
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.observation_file import read_sounder
from rmstore.formats.panel_file import PanelFile, read_panel

# Without a file to say otherwise: one estimate for each resource block of a 100 MHz 5G carrier.
_SUBCARRIERS, _BANDWIDTH_HZ = 272, 272 * 360e3
_GRID = re.compile(r"(\d+)[x×](\d+)(?:[x×](\d+))?", re.IGNORECASE)
_POSITIVE = click.FloatRange(0, min_open=True)
_OPTIONS = (
    click.option(
        "--panel",
        metavar="RxCxS|FILE.toml",
        help="CSI from a panel: rows x columns x slants, such as 2x8x2, or a TOML file.",
    ),
    click.option("--row-spacing", type=_POSITIVE, help="In wavelengths. Default: 0.5."),
    click.option("--column-spacing", type=_POSITIVE, help="In wavelengths. Default: 0.5."),
    click.option(
        "--pattern",
        type=click.Choice(ELEMENT_PATTERNS),
        help="Of the panel's elements. Default: isotropic.",
    ),
    click.option("--downtilt-deg", type=float, help="Of the panel; positive is down. Default: 0."),
    click.option(
        "--bandwidth-hz",
        type=_POSITIVE,
        help=f"Of the panel's CSI, if no file gives it. Default: {_BANDWIDTH_HZ / 1e6:g}e6.",
    ),
    click.option(
        "--subcarriers",
        type=click.IntRange(8, 65_536),
        help=f"Within that bandwidth. Default: {_SUBCARRIERS}.",
    ),
)


@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    panel: str | None
    row_spacing: float | None
    column_spacing: float | None
    pattern: ElementPattern | None
    downtilt_deg: float | None
    bandwidth_hz: float | None
    subcarriers: int | None

    def chosen(
        self, like: Path | None, layout: ObservationLayout, *, csi: bool = False
    ) -> Sounder | None:
        """The sounder that `--like`, `--csi` and these options ask for; None for the default."""
        if like and csi:
            raise click.UsageError("--like and --csi both choose the sounder. Give one of them.")
        if csi and self.panel is None:
            return self.sounder(Sounder.csi())
        return self.sounder(read_sounder(like, layout=layout) if like else None)

    def sounder(self, like: Sounder | None) -> Sounder | None:
        """The described panel, on the band of `like` if there is one. Without a panel, `like`."""
        if self.panel is None:
            if given := [name for name, value in vars(self).items() if value is not None]:
                raise click.UsageError(f"--{given[0].replace('_', '-')} needs --panel.")
            return like
        described = self._described(self.panel)
        if like is None:
            return Sounder.csi(
                panel=described.panel,
                bandwidth_hz=self.bandwidth_hz or described.bandwidth_hz or _BANDWIDTH_HZ,
                subcarriers=self.subcarriers or described.subcarriers or _SUBCARRIERS,
            )
        if self.bandwidth_hz or self.subcarriers:
            raise click.UsageError(
                "The file gives the band. Leave out --bandwidth-hz and --subcarriers."
            )
        if like.kind != "csi" or like.antennas != len(described.panel):
            raise click.UsageError(
                f"--panel has {len(described.panel)} ports, but the file holds {like}."
            )
        if like.panel is not None and like.panel.ports_in(described.panel) is None:
            raise click.UsageError(
                f"The file describes a {like.panel}, and --panel a {described.panel}. "
                "Leave out --panel, or correct the one that is wrong."
            )
        return replace(like, panel=described.panel)

    def _described(self, text: str) -> PanelFile:
        if grid := _GRID.fullmatch(text.strip()):
            panel = Panel.grid(
                *(int(count or 1) for count in grid.groups()),
                row_spacing_wavelengths=self.row_spacing or 0.5,
                column_spacing_wavelengths=self.column_spacing or 0.5,
            )
            described = PanelFile(panel=panel)
        elif not (text.lower().endswith(".toml") or Path(text).is_file()):
            raise click.UsageError(
                f"--panel is {text!r}. Give rows x columns x slants, as in 2x8x2, or a TOML file."
            )
        elif self.row_spacing or self.column_spacing:
            raise click.UsageError(
                f"{text} gives the ports' places. Leave out the spacing options."
            )
        else:
            described = read_panel(Path(text))
        # One file can describe a product, and the options each site's tilt.
        changes: dict[str, Any] = {
            "element_pattern": self.pattern,
            "downtilt_deg": self.downtilt_deg,
        }
        changes = {name: value for name, value in changes.items() if value is not None}
        return replace(described, panel=replace(described.panel, **changes))


def panel_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options to a command, which gets them as one argument, `panel: PanelOptions`."""

    @wraps(command)
    def gathered(**arguments: Any) -> Any:
        values = {field.name: arguments.pop(field.name) for field in fields(PanelOptions)}
        return command(panel=PanelOptions(**values), **arguments)

    decorated: Callable[..., Any] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
