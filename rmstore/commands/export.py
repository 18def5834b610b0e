"""The `export` command, which writes a stored map back to a ray table."""

import shlex

import click

from localizer.maps.radio_map import BuildSettings, RadioMap
from rmstore.commands.support.session import open_store, say
from rmstore.formats.ray_table.table import write_ray_table


@click.command()
@click.argument("ref", metavar="STATION[@V]")
@click.argument("file")
def export(ref: str, file: str) -> None:
    """Write a version's raw rays as a ray table: FILE.csv, FILE.tsv or FILE.parquet."""
    radio_map = open_store().radio_map(ref)
    write_ray_table(file, radio_map.survey(), boresight_deg=radio_map.boresight_deg)
    again = ["rmstore", "ingest", file, "--station", "NAME"]
    again += _options(radio_map, describe_station=not file.lower().endswith(".parquet"))
    say(
        f"Wrote {radio_map.rays.offsets[-1]:,} rays of {len(radio_map):,} cells. "
        f"This builds the same map again:\n  {shlex.join(again)}"
    )


def _options(radio_map: RadioMap, *, describe_station: bool) -> list[str]:
    """Returns the options that `ingest` needs to build the same map from the exported file."""
    usual = vars(BuildSettings())
    values = {k: str(v) for k, v in vars(radio_map.settings).items() if v != usual[k]}
    if describe_station:
        values["boresight_deg"] = str(radio_map.boresight_deg)
        if radio_map.station_position_m:
            values["station_position"] = ",".join(map(str, radio_map.station_position_m))
        if radio_map.carrier_hz:
            values["carrier_hz"] = str(radio_map.carrier_hz)
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]
