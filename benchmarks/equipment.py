"""How the likelihood copes with real equipment, on the bundled scene. Prints a Markdown table.

python -m benchmarks.equipment
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from localizer import Condition, Csi, Localizer, Panel, Sounder, Trained, recalibrate, train
from localizer.radio.simulation import Channels, as_received, render
from rmstore.demo.tour import halves
from tests.panels import error_m, with_diffuse_tail

QUERIES, LABELLED = 500, 800
CONDITION = Condition(snr_db=20)
LINE = Sounder.csi()

Receiver = Callable[[Csi], Csi]


def main() -> None:
    print("| Capture | Error (m) | Coverage | Radius (m) | Flagged |\n|---|---|---|---|---|")
    for name, localizer, captures in _cases():
        fixes = localizer.locate_all(captures)
        errors_m = error_m(fixes, captures)
        cells = (
            name,
            f"{np.median(errors_m):.2f} / {np.quantile(errors_m, 0.9):.1f}",
            f"{np.mean(errors_m <= fixes.radius_m):.2f}",
            f"{np.median(fixes.radius_m):.1f}",
            f"{np.mean(fixes.status != 'ok') * 100:.0f} %",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def _cases() -> Iterator[tuple[str, Localizer, Csi]]:
    radio_map, held_out = halves()
    rng = np.random.default_rng(0)
    channels = Channels.of(held_out, rng.permutation(len(held_out)))
    queries, labelled = channels[:QUERIES], channels[QUERIES : QUERIES + LABELLED]

    def heard(rays: Channels, sounder: Sounder = LINE) -> Csi:
        captures = as_received(render(rays, sounder, CONDITION, rng))
        assert isinstance(captures, Csi)
        return captures

    def serving(trained: Trained) -> Localizer:
        return Localizer(radio_map, [trained])

    trained, clean = train(radio_map, LINE, "likelihood"), heard(queries)
    line = serving(trained)
    yield "The ideal line", line, clean
    for name, receiver in _SNAPSHOT_FAULTS.items():
        yield name, line, receiver(clean)
    phases = np.exp(2j * np.pi * rng.random((LINE.antennas, 1)))
    drive, faulty = (replace(one, csi=one.csi * phases) for one in (heard(labelled), clean))
    yield "Unknown port phases", line, faulty
    yield "The same, calibrated", serving(recalibrate(radio_map, trained, [drive])), faulty
    yield "A diffuse tail of 30 %", line, heard(with_diffuse_tail(queries, 0.3, rng))
    for name, panel in _PANELS.items():
        sounder = Sounder.csi(panel=panel)
        yield name, serving(train(radio_map, sounder, "likelihood")), heard(queries, sounder)


def _late(captures: Csi) -> Csi:
    late_s = 8e-9 * (np.arange(4) - 1.5)[:, None, None]
    return replace(
        captures, csi=captures.csi * np.exp(-2j * np.pi * late_s * captures.frequency_hz)
    )


def _each_snapshot_keeps(owner: Callable[[np.ndarray], np.ndarray], parts: int) -> Receiver:
    is_kept = owner(np.arange(len(LINE.frequency_hz))) == (np.arange(4) % parts)[:, None, None]
    return lambda captures: replace(captures, csi=np.where(is_kept, captures.csi, np.nan))


_SNAPSHOT_FAULTS: dict[str, Receiver] = {
    "Snapshots 8 ns apart in timing": _late,
    "Snapshots that alternate their comb": _each_snapshot_keeps(lambda tone: tone % 2, 2),
    "Snapshots that hop over quarters of the band": _each_snapshot_keeps(
        lambda tone: tone // 32, 4
    ),
}
_PANELS = {
    "Phones, on a line spaced by 0.58 wavelengths": Panel.grid(
        1, 16, column_spacing_wavelengths=0.58
    ),
    "Phones, on a 2 × 8 panel": Panel.grid(2, 8),
}

if __name__ == "__main__":
    main()
