from dataclasses import replace

import numpy as np
import pytest

from localizer import InputError, Localizer, SceneLocalizer, recalibrate_scene
from localizer.calibration.labelled import remembering
from localizer.scenes.calibration.records import SceneSet, Situation
from localizer.scenes.calibration.timing import fit_clock, fit_delays
from localizer.scenes.calibration.walks import draw_routes, without_cells_near
from tests.panels import error_m

DELAY_S = {"west": 20e-9, "south": -25e-9, "east": 5e-9}


def test_simulation_covers_every_situation_on_cells_that_it_hides(yard, scene):
    found = {(one.situation.kind, one.situation.several_stations) for one in scene.calibration.sets}
    assert len(found) == 6
    (route,) = draw_routes(yard.radio_map("west"), 1, 8, np.random.default_rng(0))
    rest = without_cells_near(yard.radio_map("south"), route.xy_m)
    assert np.linalg.norm(rest.xy_m[:, None] - route.xy_m, axis=2).min() > 0.59  # Half a spacing.


def test_captures_give_the_delays_and_radii_that_hold(yard, stations, scene):
    labelled, queries = (yard.walks(n, 12, seed=n, delay_s=DELAY_S) for n in (12, 5))
    calibration = recalibrate_scene(stations, labelled, scene.calibration)
    assert {k: one.offset_s for k, one in calibration.delays.items()} == pytest.approx(
        DELAY_S, abs=2e-9
    )
    measured = [one for one in calibration.sets if one.basis == "measured"]
    assert {one.devices for one in measured} == {9}  # The other three were fitted to.
    before, (after, _) = scene.fuse(queries), SceneLocalizer(stations, calibration).track(queries)
    assert np.median(error_m(before, queries)) > 3 * np.median(error_m(after, queries))
    assert 0.75 <= np.mean(error_m(after, queries) <= after.radius_m) < 1
    assert {fix.basis for fix in after} == {"measured"}


def test_positions_that_a_station_was_fitted_to_are_never_scored(yard, stations, scene):
    labelled = yard.scattered(60)
    (trained,) = stations["east"].trained

    def having_seen(count):
        seen = replace(
            trained, model=remembering(trained.model, [labelled.by_station["east"][:count]])
        )
        return {**stations, "east": Localizer(stations["east"].radio_map, [seen])}

    calibration = recalibrate_scene(having_seen(35), labelled, scene.calibration)
    assert [len(one.score) for one in calibration.sets if one.basis == "measured"] == [25, 25]
    # No walk was measured, so tracks keep a simulated radius, but none tighter than a measured one.
    tracked, fused = (
        calibration.radius_per_spread(Situation(kind=kind, several_stations=True), 0.1)
        for kind in ("tracked", "fused")
    )
    assert (tracked[1], fused[1], tracked[0] >= fused[0]) == ("simulated", "measured", True)
    with pytest.raises(InputError, match="Only 5 of the 60 rows"):
        recalibrate_scene(having_seen(55), labelled)


def test_stations_that_share_no_capture_are_linked_through_a_third():
    rng, true_ns = np.random.default_rng(0), {"a": 30.0, "b": -10.0, "c": -20.0}
    rows = [
        (0.0, {name: bias + true_ns[name] + rng.normal(0, 3) for name in pair})
        for pair in ("ab", "bc")
        for bias in rng.normal(0, 100, 100)
    ]
    rows[0][1]["a"] += 700  # A path that was mistaken for another.
    delays = fit_delays([rows])
    assert {name: one.offset_s * 1e9 for name, one in delays.items()} == pytest.approx(
        true_ns, abs=1.2
    )


def test_a_clocks_drift_and_jumps_are_measured():
    rng, bias_ns, rows = np.random.default_rng(0), 0.0, []
    for step in range(2000):
        bias_ns = rng.normal(0, 150) if rng.random() < 0.2 else bias_ns + rng.normal(0, 6)
        rows.append((2.0 * step, {"a": bias_ns + rng.normal(0, 3)}))
    clock = fit_clock([rows], {}, 3.0)
    assert (clock.drift_ns_per_root_s, clock.jumps_per_s) == pytest.approx(
        (6 / 2**0.5, -np.log(0.8) / 2), rel=0.25
    )


def test_the_fixes_of_few_devices_get_a_wider_margin():
    score, situation = np.arange(1.0, 301), Situation(kind="tracked", several_stations=False)
    many, few = (
        SceneSet(situation=situation, basis="measured", devices=devices, score=score, error_m=score)
        for devices in (300, 10)
    )
    assert (many.quantile(0.1), few.quantile(0.1)) == (271, 279)
    assert (many.quantile(0.01), few.quantile(0.01)) == (298, np.inf)
