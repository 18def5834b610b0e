"""The three stations of the network demo, and their bundled rays. See ../CREDITS.md."""

from dataclasses import dataclass
from pathlib import Path

from localizer.maps.building import build_map
from localizer.maps.radio_map import RadioMap
from rmstore.demo.scene import BORESIGHT_DEG, load_scene
from rmstore.formats import read_survey

SPACING_M = 2.0


@dataclass(frozen=True, kw_only=True)
class Mast:
    name: str
    position_m: tuple[float, float, float]
    boresight_deg: float

    @property
    def map_file(self) -> Path:
        return Path(__file__).with_name(f"{self.name}.parquet")

    @property
    def walk_file(self) -> Path:
        return Path(__file__).with_name(f"{self.name}-walk.parquet")


# The station of the one-station demo. It has no map file here, because that demo's survey serves.
EAST = Mast(name="east", position_m=(20, -58, 15), boresight_deg=BORESIGHT_DEG)
MASTS = (
    EAST,
    Mast(name="north", position_m=(-112, 8, 15), boresight_deg=-30),
    Mast(name="south", position_m=(-66, -64, 15), boresight_deg=100),
)


def load_map(mast: Mast) -> RadioMap:
    """Return the station's map, on the grid that all three share."""
    survey = load_scene() if mast == EAST else read_survey(mast.map_file).survey
    radio_map = build_map(survey, boresight_deg=mast.boresight_deg)
    return radio_map.take((radio_map.xy_m % SPACING_M == 0).all(axis=1))


def load_walk(mast: Mast) -> RadioMap:
    """Return the rays from the station to the points of the walk, none of which is a map cell."""
    return build_map(read_survey(mast.walk_file).survey, boresight_deg=mast.boresight_deg)
