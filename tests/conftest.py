import os
from pathlib import Path

import pytest

pytest_plugins = ["tests.database", "tests.drive_test", "tests.yard"]


@pytest.fixture(scope="session")
def shared_data():
    """Other people's scenes, which cannot be redistributed with the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RMSTORE_TEST_SCENES", default))
    if not folder.is_dir():
        pytest.skip("the third-party scenes are not here; RMSTORE_TEST_SCENES names their folder")
    return folder
