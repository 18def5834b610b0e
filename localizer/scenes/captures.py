"""What several stations captured of the same transmissions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from localizer.arrays import Bools, Floats, Ints, Selection
from localizer.errors import InputError
from localizer.radio.observations import Csi, Observations

DEFAULT_STATION_SIGMA_S = 3e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneCaptures:
    """Row i of every station is the same transmission. A row of only NaN is no capture.

    The clock bias is the device's, so all stations share it. Each station adds a timing error of
    its own to each capture, with the standard deviation `station_sigma_s`.
    """

    by_station: Mapping[str, Observations]
    time_s: Floats | None = None  # [row], from any origin. Tracking needs it.
    device: NDArray[np.str_] | None = None  # [row]. Tracking needs it.
    station_sigma_s: Mapping[str, float] | float = DEFAULT_STATION_SIGMA_S

    def __post_init__(self) -> None:
        counts = {name: len(batch) for name, batch in self.by_station.items()}
        if len(set(counts.values())) != 1 or not len(self):
            raise InputError(
                f"The stations have these numbers of rows: {counts}. Give every station one row "
                "for each transmission, with NaN where it has no capture."
            )
        for name, batch in self.by_station.items():
            if not isinstance(batch, Csi):
                raise InputError(
                    f"{name} has power maps, but fusing and tracking need CSI. "
                    "Give CSI, or locate these observations one station at a time."
                )
            if not 0 <= self.sigma_s_of(name) < 1e-3:
                raise InputError(
                    f"station_sigma_s is {self.sigma_s_of(name)}. Give it in seconds, as in 3e-9."
                )
        for name, kind in (("time_s", np.float64), ("device", np.str_)):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, self._per_row(name, values, kind))

    def _per_row(self, name: str, values: object, kind: type) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(values).astype(kind).ravel(), len(self))
        except (TypeError, ValueError):
            raise InputError(
                f"{name} does not have one value for each of the {len(self)} rows. "
                "Give time_s in seconds, and device as text."
            ) from None

    def __len__(self) -> int:
        return len(next(iter(self.by_station.values())))

    def __getitem__(self, rows: Selection) -> Self:
        return replace(
            self,
            by_station={name: batch[rows] for name, batch in self.by_station.items()},
            time_s=None if self.time_s is None else self.time_s[rows],
            device=None if self.device is None else self.device[rows],
        )

    def sigma_s_of(self, station: str) -> float:
        if isinstance(self.station_sigma_s, Mapping):
            return float(self.station_sigma_s.get(station, DEFAULT_STATION_SIGMA_S))
        return float(self.station_sigma_s)

    def is_captured(self, station: str) -> Bools:
        """[row]: whether the station has any sample of it."""
        batch = self.by_station[station]
        assert isinstance(batch, Csi)
        captured = ~np.isnan(batch.csi[:, 0, 0, 0])
        for row in np.flatnonzero(~captured):
            captured[row] = not np.isnan(batch.csi[row].real).all()
        return captured

    @property
    def true_xy_m(self) -> Floats:
        """[row, xy], from the first station that gives it; NaN where none does."""
        xy_m = np.full((len(self), 2), math.nan)
        for batch in self.by_station.values():
            xy_m = np.where(np.isfinite(xy_m).all(axis=1, keepdims=True), xy_m, batch.true_xy_m)
        return xy_m

    def rows_by_device(self) -> dict[str, Ints]:
        """Each device's rows in the order of their times."""
        if self.time_s is None or self.device is None:
            missing = [key for key in ("time_s", "device") if getattr(self, key) is None]
            raise InputError(
                f"Tracking needs time_s and device, and these captures have no "
                f"{' and no '.join(missing)}. Save that key beside csi, with a value for each row."
            )
        unusable = ~np.isfinite(self.time_s) | (self.device == "")
        if unusable.any():
            raise InputError(
                f"Row {unusable.argmax()} has no device, or no finite time_s. Give both for every "
                "row, or fuse the rows without tracking."
            )
        order = np.lexsort((self.time_s, self.device))
        names, starts = np.unique(self.device[order], return_index=True)
        return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=True))
