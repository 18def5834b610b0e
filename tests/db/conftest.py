from tests.store.fixtures import add_version, cli, live, observe, trained

__all__ = ["add_version", "cli", "live", "observe", "trained"]
