"""Converting a scene's metres to latitude and longitude."""

import warnings
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from localizer.arrays import Floats
from rmstore.errors import InputError
from rmstore.store.names import clean_text

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

_WGS_84 = "EPSG:4326"


@dataclass(frozen=True, kw_only=True)
class Georeference:
    """Where a scene lies on the globe: either a CRS, or the origin's latitude and longitude.

    With a projected CRS, x and y are its easting and northing. With an origin, (0, 0) lies there, x
    points east and y to true north.
    """

    crs: str | None = None
    origin_latitude_deg: float | None = None
    origin_longitude_deg: float | None = None

    def to_globe(self, x_m: Floats, y_m: Floats) -> tuple[Floats, Floats]:
        """Return WGS 84 latitude and longitude in degrees, or NaN outside the projection."""
        longitude, latitude = transformer_of(self).transform(x_m.tolist(), y_m.tolist())
        placed = np.isfinite(latitude) & np.isfinite(longitude)
        return np.where(placed, latitude, np.nan), np.where(placed, longitude, np.nan)


def georeference_of(scene: Any) -> Georeference | None:
    """Read the georeference from a row with a scene's columns. None if the scene has none."""
    found = Georeference(**{name: getattr(scene, name) for name in Georeference.__annotations__})
    return None if found == Georeference() else found


def check_georeference(georeference: Georeference) -> None:
    """Refuse a georeference that cannot be used, and warn of one that may misplace fixes."""
    import pyproj

    transformer_of(georeference)
    crs = _crs_of(georeference)
    try:
        pyproj.Transformer.from_crs(crs, _WGS_84, allow_ballpark=False)
    except pyproj.exceptions.ProjError:
        warnings.warn(
            "Nothing is known about how this CRS's datum lies against WGS 84, so latitudes and "
            "longitudes may be hundreds of metres off. Give the CRS by its EPSG code, or add "
            "+datum or +towgs84 to it.",
            stacklevel=4,
        )
    directions = [axis.direction for axis in crs.axis_info[:2]]
    # In a polar CRS both axes point south or both north, and they are still easting and northing.
    if {"west", "south"} & set(directions) and directions[0] != directions[1]:
        warnings.warn(
            f"The axes of this CRS point {' and '.join(directions)}, and x and y are read along "
            "them. If the scene's x points east and its y north, fixes land in the wrong place: "
            "give a CRS with easting and northing, or give an origin.",
            stacklevel=4,
        )


@lru_cache(maxsize=256)
def transformer_of(georeference: Georeference) -> "Transformer":
    import pyproj

    crs = _crs_of(georeference)
    try:
        return pyproj.Transformer.from_crs(crs, _WGS_84, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{crs.name} cannot be related to WGS 84. Give another CRS.") from None


def _crs_of(georeference: Georeference) -> "CRS":
    import pyproj

    text, latitude, longitude = asdict(georeference).values()
    if text is None and latitude is not None and longitude is not None:
        if not (abs(latitude) <= 90 and abs(longitude) <= 180):
            raise InputError(
                f"({latitude}, {longitude}) is not on the globe. "
                "Give latitude and then longitude, in degrees."
            )
        crs = pyproj.CRS(proj="aeqd", lat_0=latitude, lon_0=longitude, datum="WGS84", units="m")
    elif text is not None and latitude is None and longitude is None:
        try:
            crs = pyproj.CRS(clean_text("CRS", text))
        except pyproj.exceptions.CRSError:
            raise InputError(f"{text!r} is no known CRS. Give one such as EPSG:32633.") from None
        if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
            raise InputError(
                f"{text} ({crs.name}) does not measure in metres, as scenes do. "
                "Give a projected CRS such as a UTM zone, or give an origin."
            )
    else:
        raise InputError("Give either a CRS, or the latitude and longitude of the origin.")
    return crs
