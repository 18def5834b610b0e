from scripts.record_interface import RECORD, interface


def test_the_public_interface_is_the_recorded_one(store):
    recorded, current = set(RECORD.read_text(encoding="utf-8").splitlines()), interface(store)
    assert sorted(recorded - current) == [], "Programs rely on these. Keep them working."
    assert sorted(current - recorded) == [], "Pin what is new: python -m scripts.record_interface"
