from tests.store.conftest import add_version, cli, live, observe, trained

__all__ = ["add_version", "cli", "live", "observe", "trained"]
