"""From a scene's metres to latitude and longitude."""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from localizer.arrays import Floats
from rmstore.errors import InputError
from rmstore.store.names import clean_text

if TYPE_CHECKING:
    from pyproj import Transformer


@dataclass(frozen=True, kw_only=True)
class Georeference:
    """A projected CRS whose easting and northing are x and y, or else the place of (0, 0).

    With an origin, x points east and y to true north.
    """

    crs: str | None = None
    origin_latitude_deg: float | None = None
    origin_longitude_deg: float | None = None

    def to_globe(self, x_m: Floats, y_m: Floats) -> tuple[Floats, Floats]:
        """WGS 84 latitude and longitude in degrees; NaN where the projection has no such place."""
        longitude, latitude = transformer_of(self).transform(x_m.tolist(), y_m.tolist())
        placed = np.isfinite(latitude) & np.isfinite(longitude)
        return np.where(placed, latitude, np.nan), np.where(placed, longitude, np.nan)


def georeference_of(scene: Any) -> Georeference | None:
    """From a row that has a scene's columns."""
    found = Georeference(**{name: getattr(scene, name) for name in Georeference.__annotations__})
    return None if found == Georeference() else found


@lru_cache(maxsize=256)
def transformer_of(georeference: Georeference) -> "Transformer":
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
    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{crs.name} cannot be related to WGS 84. Give another CRS.") from None
