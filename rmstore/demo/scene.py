"""The bundled scene: Piazza San Giovanni in Florence, traced with Sionna RT. See CREDITS.md."""

from pathlib import Path

from localizer.maps.survey import Survey
from rmstore.formats import read_survey

SCENE_FILE = Path(__file__).with_name("scene.parquet")
BORESIGHT_DEG = 155.0


def load_scene() -> Survey:
    """Read the bundled survey: receivers on a 1 m grid, with the station's position and carrier."""
    return read_survey(SCENE_FILE).survey
