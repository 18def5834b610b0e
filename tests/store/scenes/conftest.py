from tests.store.scene_fixtures import network, scene, stations, yard

__all__ = ["network", "scene", "stations", "yard"]
