"""What `inspect` prints about an observation file."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from localizer.radio.given_arrays import observation_warning
from rmstore.commands.support.output import print_records
from rmstore.commands.support.session import say
from rmstore.commands.support.terminal import printable
from rmstore.formats.observations.layout import ObservationLayout
from rmstore.formats.observations.observation_file import read_one
from rmstore.formats.observations.summary import ObservationSummary, summarize_observations


def report_observations(
    path: str, layout: ObservationLayout, output_format: str, plot: Path | None, plot_index: int
) -> None:
    summary = summarize_observations(path, layout)
    row = _row(summary)
    if plot:
        from rmstore.pictures.observations import save_observation

        title = f"Observation {plot_index} of {Path(path).name}  ·  {row['sounder']}"
        save_observation(read_one(path, plot_index, layout=layout), summary.snr_db, title, plot)
        say(f"Drew observation {plot_index} in {plot}.")
    for fault in summary.faults:
        observation_warning(f"{path}: {fault}")
    if output_format == "table":
        click.echo(_as_text(path, row, summary))
    else:
        print_records([row], output_format)


def _row(summary: ObservationSummary) -> dict[str, Any]:
    examined = summary.examined
    sounder = examined.sounder
    snr_db = np.quantile(summary.snr_db, [0, 0.5, 1]) if len(summary.snr_db) else [None] * 3
    return {
        "observations": summary.count,
        "sounder": str(sounder),
        "kind": sounder.kind,
        "antennas": sounder.antennas,
        "bandwidth_hz": sounder.bandwidth_hz,
        "subcarrier_spacing_hz": sounder.subcarrier_spacing_hz or None,
        "snapshots": examined.snapshots,
        "clock_sigma_s": examined.clock_sigma_s,
        # The counts below are among the examined observations.
        "examined": len(examined),
        "synchronized": int((~np.isnan(examined.trigger_s)).sum()),
        "with_true_position": int(np.isfinite(examined.true_xy_m).all(axis=1).sum()),
        **dict(zip(("lowest_snr_db", "median_snr_db", "highest_snr_db"), snr_db, strict=True)),
        "without_peak": summary.without_signal,
        "invalid": summary.unusable.total(),
        "reason": " ".join(summary.unusable),
        "faults": " ".join(summary.faults),
    }


def _as_text(path: str, row: dict[str, Any], summary: ObservationSummary) -> str:
    of_all = f"of {row['examined']:,}"
    sampled = f"; {row['examined']:,} were examined" * (row["examined"] < row["observations"])
    snr = "unknown"
    if len(summary.snr_db):
        snr = "{lowest_snr_db:.1f} to {highest_snr_db:.1f} dB, median {median_snr_db:.1f} dB"
        snr = f"{snr.format(**row)} ({'as given' if summary.snr_is_given else 'estimated'})"
    clock = f", to within {row['clock_sigma_s'] * 1e9:.4g} ns" * (row["synchronized"] > 0)
    lines = [
        ("observations", f"{row['observations']:,}{sampled}"),
        ("sounder", row["sounder"]),
        ("snapshots", row["snapshots"]),
        ("synchronized", f"{row['synchronized']:,} {of_all}{clock}"),
        ("true positions", f"{row['with_true_position']:,} {of_all}"),
        ("SNR", snr),
        ("no clear peak", f"{row['without_peak']:,} {of_all}"),
        ("invalid", f"{row['invalid']:,} {of_all}"),
        *(("", f"{count:,}: {reason}") for reason, count in summary.unusable.most_common()),
        ("faults", f"{len(summary.faults)}, see the warnings" if summary.faults else "none found"),
    ]
    body = (f"  {label:<18}{text}" for label, text in lines)
    return "\n".join([f"{printable(path)} (observation file)", *body])
