"""Release three stations, and locate one walking phone singly, fused and tracked."""

from dataclasses import replace

import numpy as np

from localizer.evaluation.scenes.positions import Positions
from localizer.evaluation.scenes.protocol import PHONE_CONDITIONS
from localizer.evaluation.scenes.singles import SingleFixes
from localizer.progress import Progress
from localizer.radio.panel import Panel
from localizer.radio.sounder import Sounder
from localizer.scenes.calibration.walks import Route, simulate_routes
from localizer.scenes.captures import SceneCaptures
from rmstore.demo.network.route import SPEED_M_S, STEP_M, legs_m
from rmstore.demo.network.site import MASTS, Mast, load_map, load_walk
from rmstore.store import Store

SCENE, DEVICE = "florence-network", "demo-phone"
# A small cell's panel of 8 ports, with one estimate for each resource block of 40 MHz.
SOUNDER = Sounder.csi(
    panel=Panel.grid(1, 4, 2, element_pattern="tr38901", downtilt_deg=8),
    bandwidth_hz=106 * 360e3,
    subcarriers=106,
)
ALPHA = 0.1


def station_of(mast: Mast) -> str:
    return f"demo-{mast.name}"


def release_stations(store: Store, progress: Progress) -> None:
    """Store each station's map as its next version, train it and make it live."""
    for mast in MASTS:
        ref = store.ingest(
            load_map(mast).survey(),
            station=station_of(mast),
            scene=SCENE,
            boresight_deg=mast.boresight_deg,
            note="The bundled scene of the network demo",
            progress=progress,
        ).ref
        store.train(
            ref, SOUNDER, method="likelihood", conditions=PHONE_CONDITIONS, progress=progress
        )
        # The station may have been given other models since an earlier demo.
        is_replacing = any(one.is_live for one in store.versions(station_of(mast)))
        store.promote(ref, force=is_replacing, note="rmstore demo --network", progress=progress)


def capture_walk() -> SceneCaptures:
    """Simulate what the stations capture of the phone, from the walk's own rays."""
    xy_m = np.concatenate(legs_m())
    route = Route(xy_m=xy_m, time_s=np.arange(len(xy_m)) * STEP_M / SPEED_M_S)
    stations = {station_of(mast): (load_walk(mast), SOUNDER) for mast in MASTS}
    captures = simulate_routes(stations, [route], np.random.default_rng(0))
    return replace(captures, device=np.array(DEVICE))


def follow(store: Store, captures: SceneCaptures, progress: Progress) -> dict[str, Positions]:
    """Calibrate the scene's radii, and locate the captures in three ways. Two are logged."""
    store.train_scene(SCENE, note="rmstore demo --network", progress=progress)
    stations = store.scene_localizer(SCENE).stations
    return {
        "loudest station alone": SingleFixes.locate(stations, captures, ALPHA).loudest(),
        "fused": Positions.of(store.fuse(captures, alpha=ALPHA).fixes),
        "fused and tracked": Positions.of(store.track(captures, alpha=ALPHA).fixes),
    }
