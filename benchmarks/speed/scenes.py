"""Fusing and tracking: one fix at a time from three 32-port panels, against single fixes."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.measure import per_call
from benchmarks.speed.fixes import MAST, PHONE
from benchmarks.speed.rows import Row, time_ratio
from localizer import Belief, Localizer, SceneCaptures, SceneLocalizer, train, train_scene
from localizer.scenes.calibration.walks import Route, simulate_routes
from rmstore.demo.network.route import legs_m
from rmstore.demo.network.site import MASTS, load_map, load_walk

_EVERY = 2  # Of the demo's walk, every other point is captured.


def rows() -> Iterator[Row]:
    maps = {mast.name: load_map(mast) for mast in MASTS}
    # A model holds nothing per cell, so one serves all three maps.
    trained = train(maps[MASTS[0].name], MAST, "likelihood", conditions=[PHONE])
    stations = {name: Localizer(one, [trained]) for name, one in maps.items()}
    scene = SceneLocalizer(stations, train_scene(stations, devices=4))
    silent = {
        f"{name}-{copy}": Localizer(one.radio_map, one.trained)
        for name, one in stations.items()
        for copy in range(9)
    }
    large = SceneLocalizer(stations | silent, scene.calibration)
    three = _walk()
    one = [_at_loudest(scene, captures) for captures in three]
    singles_s, fused_s, tracked_s, single_s, tracked_one_s, large_s = per_call(
        _located_singly(scene, three),
        lambda call: scene.fuse(three[call], threads=1),
        _tracked(scene, three),
        _located_singly(scene, one),
        _tracked(scene, one),
        lambda call: large.fuse(three[call], threads=1),
        calls=len(three),
        rounds=3,
    )
    yield time_ratio("Fused fix of 3 stations, against their single fixes", fused_s, singles_s, 1.5)
    yield time_ratio("Tracked fix of 1 station, against its single fix", tracked_one_s, single_s, 1)
    yield time_ratio("Tracked fix of 3 stations, against their fused fix", tracked_s, fused_s, 1)
    yield time_ratio("Fused fix of 3 stations among 30, against among 3", large_s, fused_s, 1.5)


def _walk() -> list[SceneCaptures]:
    """Return the demo's walk, one transmission at a time."""
    xy_m = np.concatenate(legs_m())
    route = Route(xy_m=xy_m[::_EVERY], time_s=np.arange(0.0, len(xy_m), _EVERY))
    world = {mast.name: (load_walk(mast), MAST) for mast in MASTS}
    captures = simulate_routes(world, [route], np.random.default_rng(0))
    return [captures[row : row + 1] for row in range(len(captures))]


def _at_loudest(scene: SceneLocalizer, captures: SceneCaptures) -> SceneCaptures:
    loudest = max(scene.fuse(captures)[0].parts, key=lambda part: part.snr_db).station
    return replace(captures, by_station={loudest: captures.by_station[loudest]})


def _located_singly(scene: SceneLocalizer, walk: list[SceneCaptures]) -> Callable[[int], object]:
    return lambda call: [
        scene.stations[name].locate(capture) for name, capture in walk[call].by_station.items()
    ]


def _tracked(scene: SceneLocalizer, walk: list[SceneCaptures]) -> Callable[[int], object]:
    beliefs: dict[str, Belief] = {}

    def advance(call: int) -> None:
        nonlocal beliefs
        _, beliefs = scene.track(walk[call], beliefs if call else None, threads=1)

    return advance
