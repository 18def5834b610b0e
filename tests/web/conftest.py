from contextlib import ExitStack

import pytest

from tests.db.test_roles import account
from tests.store.fixtures import add_version, cli, live, observe, trained
from tests.store.scene_fixtures import network
from tests.web.helpers import serving

__all__ = [
    "add_version",
    "cli",
    "live",
    "network",
    "observe",
    "trained",
]


@pytest.fixture
def serve(database_url):
    """Starts a service under the restricted role, and returns a client of it."""
    with account(database_url, "rmstore_service") as url, ExitStack() as running:
        yield lambda **settings: running.enter_context(serving(url, **settings))


@pytest.fixture
def client(live, serve):
    """Of a service in which yard@1 is live."""
    return serve()
