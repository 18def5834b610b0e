from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    """A false alarm is a fault too, so these tests must expect each warning about a survey."""
    strict = pytest.mark.filterwarnings("error::rmstore.formats.problems.SurveyWarning")
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(strict, append=False)
