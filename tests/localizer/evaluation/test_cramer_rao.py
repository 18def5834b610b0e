from dataclasses import replace

import numpy as np
import pytest

from localizer.evaluation import cramer_rao
from localizer.evaluation.cramer_rao import PositionBound
from localizer.evaluation.protocol import evaluate_survey
from localizer.maps.building import build_map
from localizer.maps.survey import SPEED_OF_LIGHT_M_S, Rays, Survey
from localizer.radio.panel import Panel, leaving_directions
from localizer.radio.sounder import Condition, Sounder
from rmstore.report import render_report
from tests.scenes import courtyard, grid

LINE = Sounder.csi(antennas=8, subcarriers=64)
PANEL = Sounder.csi(
    subcarriers=64,
    panel=Panel.grid(
        2, 4, 2, row_spacing_wavelengths=1.6, element_pattern="tr38901", downtilt_deg=8
    ),
)
CLOCKS = {
    "round trip": Condition(snr_db=25, snapshots=2, clock_sigma_s=1e-9),
    "phone": Condition(snr_db=10, snapshots=1, clock_sigma_s=150e-9),
    "none": Condition(snr_db=20, snapshots=3, synchronized=False),
}


def open_field(xy_m):
    """One path from a station at the origin, at the receivers' own height."""
    count, bearing_deg = len(xy_m), np.degrees(np.arctan2(xy_m[:, 1], xy_m[:, 0]))
    rays = Rays(
        offsets=np.arange(count + 1),
        delay_s=np.hypot(*xy_m.T) / SPEED_OF_LIGHT_M_S,
        power_db=np.full(count, -80.0),
        aod_azimuth_deg=bearing_deg,
        aod_zenith_deg=np.full(count, 90.0),
        aoa_azimuth_deg=bearing_deg + 180,
        aoa_zenith_deg=np.full(count, 90.0),
        phase_deg=np.zeros(count),
    )
    return build_map(Survey(position_m=np.column_stack([xy_m, np.zeros(count)]), rays=rays))


def around(xy_m):
    """A 3 x 3 grid, whose cell 4 is at this place."""
    return grid(3, 3, 0.25) - grid(3, 3, 0.25)[4] + xy_m


def bound_m(radio_map, sounder, condition, cell=4):
    return PositionBound.at(radio_map, sounder, np.array([cell])).rms_m(condition)[0]


@pytest.mark.parametrize("sounder", [LINE, Sounder(antennas=8)], ids=["csi", "power"])
@pytest.mark.parametrize(("snr_db", "clock_sigma_s"), [(10, 1e-12), (10, 1e-9), (30, 10e-9)])
def test_one_path_has_its_range_from_the_clock_and_its_bearing_from_the_aperture(
    sounder, snr_db, clock_sigma_s
):
    range_m, bearing_rad, snapshots = 60.0, np.radians(35), 2
    radio_map = open_field(around(range_m * np.array([np.cos(bearing_rad), np.sin(bearing_rad)])))
    energy = 2 * snapshots * 10 ** (snr_db / 10)
    delay_s2 = 12 / (energy * (2 * np.pi * sounder.bandwidth_hz) ** 2)
    sine2 = 12 / (energy * np.pi**2 * (sounder.antennas**2 - 1))
    along_m2 = SPEED_OF_LIGHT_M_S**2 * (delay_s2 + clock_sigma_s**2)
    across_m2 = sine2 * (range_m / np.cos(bearing_rad)) ** 2
    condition = Condition(snr_db=snr_db, snapshots=snapshots, clock_sigma_s=clock_sigma_s)
    expected_m = np.sqrt(along_m2 + across_m2)
    assert bound_m(radio_map, sounder, condition) == pytest.approx(expected_m, rel=0.01)


def test_what_cannot_be_seen_has_an_infinite_bound():
    radio_map = open_field(around((50, 20)))
    for snr_db in (-30, 20, 70):
        unclocked = Condition(snr_db=snr_db, synchronized=False)
        assert bound_m(radio_map, LINE, unclocked) == np.inf
        one_antenna = replace(LINE, antennas=1)
        assert bound_m(radio_map, one_antenna, Condition(snr_db=snr_db)) == np.inf
        assert np.isfinite(bound_m(radio_map, LINE, Condition(snr_db=snr_db)))


def test_an_evaluation_reports_an_infinite_bound_as_unbounded():
    conditions = [Condition(snr_db=snr_db, synchronized=False) for snr_db in (10, 20)]
    evaluation = evaluate_survey(
        open_field(grid(8, 6)), Sounder(), methods=["correlation"], conditions=conditions
    )
    assert {(one.bound_m, one.bound_p90_m) for one in evaluation.results} == {(np.inf, np.inf)}
    assert "<td>unbounded / unbounded</td>" in render_report(evaluation, "field@1")


def numerical_bound_m(xy_m, sounder, condition):
    """Invert the whole Fisher information, gains included, from finite differences of the scene.

    It shares no code with the bound: the scene is traced again at each displaced position.
    """
    panel, frequency_hz = sounder.array, sounder.frequency_hz

    def responses(x_m, y_m, bias_ns):
        """[path, port, tone], and each path's delay and received power."""
        rays = courtyard(xy_m=[(x_m, y_m)]).rays
        direction = panel.tilted(leaving_directions(rays, 0.0).astype(float))
        ports = np.exp(2j * np.pi * direction @ panel.wavelengths.T)
        tones = np.exp(-2j * np.pi * np.outer(rays.delay_s + bias_ns * 1e-9, frequency_hz))
        both = ports[:, :, None] * tones[:, None] / np.sqrt(len(panel) * len(frequency_hz))
        return both, rays.delay_s, 10 ** ((rays.power_db + panel.gain_db(direction)) / 10)

    at = np.array([*xy_m, 0.0])
    response, delay_s, power = responses(*at)
    fine_s = np.arange(delay_s.min() - 1e-8, delay_s.max() + 1e-8, 1e-10)
    profile = power @ np.sinc(sounder.bandwidth_hz * (fine_s - delay_s[:, None])) ** 2
    amplitude = np.sqrt(power * 10 ** (condition.snr_db / 10) / profile.max())
    slopes = [(responses(*at + s)[0] - responses(*at - s)[0]) / 0.02 for s in 0.01 * np.eye(3)]

    # Phases that turn at different rates are orthogonal, so these give the exact mean over phases.
    paths, information = len(power), np.zeros((3, 3))
    for phases in np.fft.fft(np.eye(paths)):
        for slant_deg in set(panel.slant_deg):
            ports = np.array(panel.slant_deg) == slant_deg
            on_gains = response[:, ports].reshape(paths, -1)
            moved = [(amplitude * phases) @ one[:, ports].reshape(paths, -1) for one in slopes]
            jacobian = np.vstack([moved, on_gains, 1j * on_gains])
            whole = 2 * (jacobian.conj() @ jacobian.T).real
            whole[2, 2] += 1e-9  # Keeps the matrix invertible.
            information += np.linalg.inv(np.linalg.inv(whole)[:3, :3]) / paths
    information *= condition.snapshots
    if condition.synchronized:
        information[2, 2] += (condition.clock_sigma_s * 1e9) ** -2
    return np.sqrt(np.trace(np.linalg.inv(information)[:2, :2]))


# Near the south wall its reflection overlaps the direct path, in delay and in direction.
@pytest.mark.parametrize("xy_m", [(30, 5), (55, 30), (60, -10.5)], ids=["near", "far", "overlap"])
@pytest.mark.parametrize("condition", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize("sounder", [LINE, PANEL], ids=["line", "panel"])
def test_it_agrees_with_a_numerical_fisher_information(xy_m, sounder, condition):
    radio_map = build_map(courtyard(xy_m=around(xy_m)))
    expected_m = numerical_bound_m(xy_m, sounder, condition)
    assert bound_m(radio_map, sounder, condition) == pytest.approx(expected_m, rel=0.02)


def test_a_sample_of_a_large_map_has_the_bounds_of_the_whole(monkeypatch):
    radio_map = build_map(courtyard(24, 20))
    whole = PositionBound.over(radio_map, PANEL)
    monkeypatch.setattr(cramer_rao, "MAX_MAPPED_CELLS", 12)
    sample = PositionBound.over(radio_map, PANEL)
    cells = (whole.xy_m[:, None] == sample.xy_m).all(axis=2).argmax(axis=0)
    assert (len(whole.xy_m), len(set(cells))) == (480, 12)
    condition = CLOCKS["phone"]
    np.testing.assert_allclose(sample.rms_m(condition), whole.rms_m(condition)[cells], rtol=0.01)


def test_cells_with_different_numbers_of_paths_do_not_disturb_each_other():
    survey = courtyard(xy_m=np.vstack([around((30, 5)), around((50, 5))]))
    survey.rays.power_db[45:].reshape(9, 5)[:, 2:] -= 60
    radio_map, condition = build_map(survey), CLOCKS["none"]
    together_m = PositionBound.at(radio_map, LINE, np.array([13, 4])).rms_m(condition)
    apart_m = [bound_m(radio_map, LINE, condition, cell) for cell in (13, 4)]
    np.testing.assert_allclose(together_m, apart_m, rtol=1e-6)
    assert together_m[0] > 2 * together_m[1]
