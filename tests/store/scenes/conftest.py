from tests.store.scene_fixtures import network

__all__ = ["network"]
