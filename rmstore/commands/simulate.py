"""rmstore simulate"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from localizer.calibration.records import Trained
from localizer.inference.choice import serving
from localizer.radio.sounder import Condition, Sounder
from rmstore.commands.support.observation_options import layout_options
from rmstore.commands.support.options import (
    csi_option,
    like_option,
    seed_option,
    unsynchronized_option,
)
from rmstore.commands.support.panel_options import PanelOptions, panel_options
from rmstore.commands.support.session import open_store, say
from rmstore.errors import InputError
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.observation_file import MAX_BYTES, write_observations


@click.command(context_settings={"show_default": True})
@click.argument("ref", metavar="STATION@V")
@click.option("-o", "--output", metavar="FILE", type=Path, required=True, help="The .npz to write.")
@click.option("-n", "--count", type=click.IntRange(min=1), default=100, help="Observations.")
@like_option
@csi_option
@panel_options
@layout_options
@click.option("--snr-db", type=float, default=Condition.snr_db, help="Peak SNR.")
@click.option(
    "--snapshots",
    type=click.IntRange(1, 4096),
    default=Condition.snapshots,
    help="Per observation.",
)
@click.option(
    "--clock-sigma-ns",
    type=click.FloatRange(0, 1e6, min_open=True),
    help="The error of the device's clock: about 150 for a phone. Default: the sounder's.",
)
@unsynchronized_option
@seed_option
def simulate(
    ref: str,
    output: Path,
    count: int,
    like: Path | None,
    csi: bool,
    panel: PanelOptions,
    layout: ObservationLayout,
    snr_db: float,
    snapshots: int,
    clock_sigma_ns: float | None,
    unsynchronized: bool,
    seed: int,
) -> None:
    """Write an observation file with known positions.

    The observations are rendered from the map's own cells, so they are located better than real
    ones would be. Use them to try things out, and `rmstore evaluate` to measure accuracy.
    """
    sounder = panel.chosen(like, layout, csi=csi) or Sounder()
    samples = count * sounder.antennas * sounder.delay_count
    if 4 * samples * (snapshots if sounder.kind == "csi" else 1) > MAX_BYTES:
        raise InputError(
            f"{count} observations would take more than {MAX_BYTES >> 30} GiB. "
            "Write several files with different seeds."
        )
    condition = Condition(
        snr_db=snr_db,
        snapshots=snapshots,
        synchronized=not unsynchronized,
        clock_sigma_s=(clock_sigma_ns or 0) * 1e-9,
    )
    store = open_store()
    if like and sounder.kind == "csi" and sounder.panel is None:
        sounder = _with_trained_panel(sounder, store.trained(ref))
    observations = store.simulate(ref, sounder, condition, count=count, seed=seed)
    write_observations(output, observations)
    say(f"Wrote {count} simulated observations to {output}: {sounder} at {condition}.")


def _with_trained_panel(sounder: Sounder, trained: Sequence[Trained]) -> Sounder:
    """A file that does not describe its antennas is from the panel that `locate` would assume."""
    models = serving(trained, sounder)
    return replace(sounder, panel=models[0].sounder.panel) if models else sounder
