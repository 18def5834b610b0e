"""What `calibrate` found out about a station, in words."""

from collections.abc import Iterator

import numpy as np

from localizer.calibration.records import Trained


def findings(trained: Trained) -> Iterator[str]:
    """One sentence for each finding, about the hardware and about the map."""
    yield from hardware_findings(trained)
    settings = trained.model.settings
    if "reflected_delay_sigma_ns" in settings:
        yield (
            f"Reflected paths are about {settings['reflected_delay_sigma_ns']:.1f} ns and "
            f"{np.degrees(settings['reflected_direction_sigma']):.1f}° off the map, and "
            f"{settings['reflected_blocked']:.0%} of them do not arrive."
        )


def hardware_findings(trained: Trained) -> Iterator[str]:
    """Ports count from 0, in the order that was trained."""
    correction = trained.calibration.correction
    side = "left" if correction.pointing_deg > 0 else "right"
    tilt = ""
    if correction.tilt_deg:
        way = "lower" if correction.tilt_deg > 0 else "higher"
        tilt = f" and {abs(correction.tilt_deg):.1f}° {way}"
    pointing = f"{abs(correction.pointing_deg):.1f}° further {side}{tilt} than described"
    if not (tilt or round(correction.pointing_deg, 1)):
        pointing = "as described"
    delay_ns = correction.delay_offset_s * 1e9
    yield f"The antennas point {pointing}, and the station's own delay is {delay_ns:z.1f} ns."
    if correction.port_gain_db:
        yield "The ports are not calibrated. These gains and phases are now taken out:"
        gains = zip(correction.port_gain_db, correction.port_phase_deg, strict=True)
        cells = [f"{port:>4}: {db:+5.1f} dB {deg:+4.0f}°" for port, (db, deg) in enumerate(gains)]
        yield from ("".join(cells[start : start + 4]) for start in range(0, len(cells), 4))
    elif trained.sounder.kind == "csi":
        yield "The ports' gains and phases need no correction."
    if correction.dead_ports:
        yield f"Dead, and left out from now on: {_ports(correction.dead_ports)}. Check the cables."
    for port in correction.swapped_ports:
        yield (
            f"Swapped: the antenna of port {port} is wired to port {correction.port_order[port]}. "
            "This is corrected, so calibrate again if you rewire it."
        )


def _ports(ports: tuple[int, ...]) -> str:
    return f"port{'s' if len(ports) > 1 else ''} {', '.join(map(str, ports))}"
