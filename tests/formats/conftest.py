from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    """A false alarm is a fault too, so these tests must expect each warning about a file."""
    strict = pytest.mark.filterwarnings(
        "error::rmstore.formats.SurveyWarning", "error::rmstore.formats.ObservationWarning"
    )
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(strict, append=False)
