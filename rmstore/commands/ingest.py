"""The `ingest` command, which stores a survey, and the steps that `trace` shares with it."""

import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from localizer.maps.radio_map import BuildSettings
from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import open_store, progress_bars, say
from rmstore.commands.support.survey_options import reading_options, take_record, version_options
from rmstore.errors import ConflictError
from rmstore.formats.read_errors import NoCoverageError, survey_warning
from rmstore.formats.survey.summary import summarize
from rmstore.formats.survey.survey_file import SurveyFile
from rmstore.formats.survey_reading import SurveySource, open_survey

if TYPE_CHECKING:
    from rmstore.store import MapVersion, Store


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where and how a survey is stored."""

    station: str
    scene: str | None
    note: str
    boresight_deg: float | None
    settings: BuildSettings


@click.command()
@click.argument("path")
@click.option(
    "--station",
    metavar="NAME",
    help="The name to store the station under. With --all-tx, a prefix for the names in the file.",
)
@click.option("--all-tx", is_flag=True, help="Store every station of the file.")
@reading_options
@version_options
@format_option
def ingest(
    path: str,
    station: str | None,
    all_tx: bool,
    tx: str | None,
    subfolder: str | None,
    columns: dict[str, str],
    output_format: str,
    **options: Any,
) -> None:
    """Store a survey as a station's next map version.

    PATH is a folder or zip of DeepMIMO (v2, v3, v4), Wireless InSite or NIST Q-D, a .paths file,
    a ray table as CSV, TSV or Parquet, or matrices of rays in a MATLAB, HDF5 or .npz file. The
    survey is checked before anything is stored.
    """
    if all_tx and (tx or options["station_position"]):
        raise click.UsageError("--tx and --station-position are for one station, not --all-tx.")
    if not (all_tx or station):
        raise click.UsageError("Name the station with --station, or store all with --all-tx.")
    settings = take_record(BuildSettings, options)
    placing = {name: options.pop(name) for name in ("scene", "note", "boresight_deg")}
    options["station_position_m"] = options.pop("station_position")
    with open_survey(path, columns=columns, subfolder=subfolder) as source:
        for note in source.notes:
            say(note)
        names: dict[str | None, str]
        if all_tx and source.transmitters != [""]:
            placing["scene"] = placing["scene"] or station or source.name
            names = {
                one: _station_name(station, one)
                for one in _stations_with_coverage(source, settings, options)
            }
        else:
            names = {tx: station or ""}
        destinations = {
            one: Destination(station=name, settings=settings, **placing)
            for one, name in names.items()
        }
        if len(destinations) > 1:
            require_usable_names(destinations.values())
        stored = [store_survey(source.read(one, **options), to) for one, to in destinations.items()]
    print_records(stored, output_format)


def require_usable_names(destinations: Iterable[Destination]) -> None:
    """Refuses unusable or conflicting names now, before slow work that would then be wasted."""
    from rmstore.store.maps.saving import Provenance

    scenes = {version.station: version.scene for version in open_store().versions()}
    for to in destinations:
        named = Provenance(station=to.station, scene=to.scene, note=to.note)
        if named.scene and (scene := scenes.get(named.station, named.scene)) != named.scene:
            raise ConflictError(
                f"Station {named.station!r} belongs to scene {scene!r}, not to {named.scene!r}. "
                "Give that with --scene, or another name with --station."
            )


def store_survey(file: SurveyFile, to: Destination) -> dict[str, Any]:
    """Stores one version, says what was kept and dropped, and returns its row."""
    source = file.label
    summary = summarize(file.survey, to.settings.min_gain_db, source)
    store = open_store()
    earlier = _earlier_ingests(store, file)
    with progress_bars() as progress:
        version = store.ingest(
            file,
            station=to.station,
            scene=to.scene,
            boresight_deg=to.boresight_deg,
            settings=to.settings,
            note=to.note,
            progress=progress,
        )
    dropped = {**file.dropped, f"weaker than {to.settings.min_gain_db:g} dB": summary.too_weak}
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items() if count)
    fewest, median, most = summary.rays_per_cell
    say(
        f"Kept {summary.cells:,} of {summary.cells + sum(dropped.values()):,} receivers of "
        f"{source}; dropped {reasons or 'none'}.\n"
        f"Rays per receiver: {fewest} to {most}, median {median}."
    )
    if to.boresight_deg is None and file.boresight_deg is None:
        _say_default_boresight(store, version)
    if earlier:
        say(f"The same file was ingested before, as {', '.join(earlier)}.")
    say(f"Stored {version.ref}. Next: rmstore train {shlex.quote(version.ref)}")
    names = ("scene", "station", "version", "cells", "atoms", "rays")
    return {name: getattr(version, name) for name in names}


def _say_default_boresight(store: "Store", version: "MapVersion") -> None:
    """Says that no boresight was given, and warns if the previous version had another one."""
    before = [one for one in store.versions(version.station) if one.version < version.version]
    if before and before[-1].boresight_deg:
        survey_warning(
            f"{version.ref} is taken to face 0°, but {before[-1].ref} faces "
            f"{before[-1].boresight_deg:g}°. Unless the array was turned, ingest again with "
            f"--boresight-deg {before[-1].boresight_deg:g}."
        )
    else:
        say("The array is taken to face +x. If it does not, ingest again with --boresight-deg.")


def _earlier_ingests(store: "Store", file: SurveyFile) -> list[str]:
    """Lists the versions that were made from the same station of the same file."""
    same = store.versions(source_sha256=file.sha256) if file.sha256 else []
    return [
        one.ref for one in same if not file.tx or (one.source_name or "").endswith(f"({file.tx})")
    ]


def _station_name(prefix: str | None, tx: str) -> str:
    return f"{prefix}-{tx}" if prefix else tx


def _stations_with_coverage(
    source: SurveySource, settings: BuildSettings, options: dict[str, Any]
) -> Iterator[str]:
    """Yields the stations that reach a receiver.

    This reads every station before any is stored, so that one bad file leaves nothing stored.
    """
    uncovered = []
    for tx in source.transmitters:
        try:
            summarize(source.read(tx, **options).survey, settings.min_gain_db, tx)
        except NoCoverageError as error:
            uncovered.append(error)
        else:
            yield tx
    if len(uncovered) == len(source.transmitters):
        raise uncovered[0]
    for refusal in uncovered:
        survey_warning(f"{refusal} That station is skipped.")
