from dataclasses import replace

from localizer import train
from rmstore.store.releases import promotion_check
from tests.panels import PHONE, SOUNDER, capture, devices, yard_map
from tests.scenes import courtyard


def test_a_panel_is_compared_as_it_is_used(store, monkeypatch):
    trained = train(yard_map(), SOUNDER, "likelihood", conditions=[PHONE])
    for shift_m in (0.0, 0.01, 0.02):
        ref = store.ingest(courtyard(20, 16, 1.4, wall_shift_m=shift_m), station="yard").ref
        store.save_trained(ref, [trained])
    store.promote("yard@1")

    asked, simulate = set(), promotion_check.simulate

    def noting(radio_map, cells, sounder, condition, rng):
        asked.add((condition.snr_db, condition.snapshots))
        return simulate(radio_map, cells, sounder, condition, rng)

    monkeypatch.setattr(promotion_check, "simulate", noting)
    assert "simulated observations" in store.promote("yard@2").evidence
    assert asked == {(30, 1)}

    count = promotion_check.MIN_LOGGED
    undescribed = capture(devices(count), condition=replace(PHONE, snr_db=25)).with_panel(None)
    store.locate("yard", undescribed, keep_observations=True)
    assert f"on {count} logged observations" in store.promote("yard@3").evidence
