"""The methods of `Store` for map versions and stations."""

import math

import numpy as np

from localizer.maps.radio_map import BuildSettings, RadioMap
from localizer.maps.survey import Survey
from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from localizer.radio.simulation import simulate
from localizer.radio.sounder import Condition, Sounder
from rmstore.db import Database, tables
from rmstore.errors import InputError
from rmstore.formats.survey.survey_file import SurveyFile, usable_receivers
from rmstore.formats.survey.suspicious_values import check_survey
from rmstore.store.maps.differences import Difference, compare_maps
from rmstore.store.maps.map_arrays import load_maps
from rmstore.store.maps.saving import Provenance, save_map
from rmstore.store.maps.versions import (
    MapVersion,
    find_station,
    find_version,
    find_whole_version,
    select_versions,
)
from rmstore.store.stations import changes
from rmstore.store.stations.removal import FixesChoice, Removal, remove_station


class MapsApi:
    database: Database

    def ingest(
        self,
        survey: Survey | SurveyFile,
        *,
        station: str,
        scene: str | None = None,
        boresight_deg: float | None = None,
        settings: BuildSettings | None = None,
        source_name: str | None = None,
        note: str = "",
        progress: Progress = silent,
    ) -> MapVersion:
        """Check a survey, build its map and store it as the station's next version.

        What `read_survey` returns brings its name, format and checksum along. The boresight is
        by default the file's, if it states one, and else 0.
        """
        from localizer.maps.building import build_map

        file = survey if isinstance(survey, SurveyFile) else None
        provenance = Provenance(
            station=station,
            scene=scene,
            source_name=source_name or (file.label if file else None),
            source_format=file.format if file else None,
            source_sha256=file.sha256 if file else None,
            note=note,
        )
        if boresight_deg is None:
            boresight_deg = (file.boresight_deg if file else None) or 0.0
        source = provenance.source_name or "The survey"
        survey = survey.survey if isinstance(survey, SurveyFile) else survey
        check_survey(survey, boresight_deg=boresight_deg, source=source)
        survey, _ = usable_receivers(survey, None, source)
        radio_map = build_map(survey, boresight_deg=boresight_deg, settings=settings)
        return save_map(self.database, radio_map, provenance, progress)

    def reorient(
        self, ref: str, boresight_deg: float, *, note: str = "", progress: Progress = silent
    ) -> MapVersion:
        """Build a stored version's rays into the station's next version, with another boresight."""
        from localizer.maps.building import build_map

        old = self.version(ref)
        if old.parent_version is not None:
            raise InputError(
                f"{old.ref} was learned, and its corrections hold only for its own boresight. "
                f"Turn {old.station}@{old.parent_version} instead, and learn again."
            )
        if not math.isfinite(boresight_deg):
            raise InputError(f"The boresight is {boresight_deg}. Give an azimuth in degrees.")
        if math.remainder(boresight_deg - old.boresight_deg, 360) == 0:
            raise InputError(f"{old.ref} faces {old.boresight_deg:g}° already. Give another angle.")
        origin = f"Version {old.version}, turned from {old.boresight_deg:g}° to {boresight_deg:g}°."
        provenance = Provenance(
            station=old.station,
            source_name=old.source_name,
            source_format=old.source_format,
            source_sha256=old.source_sha256,
            note=f"{origin} {note}".rstrip(),
        )
        survey = self.radio_map(old.ref).survey()
        check_survey(survey, boresight_deg=boresight_deg, source=old.ref)
        radio_map = build_map(survey, boresight_deg=boresight_deg, settings=old.settings)
        return save_map(self.database, radio_map, provenance, progress)

    def version(self, ref: str) -> MapVersion:
        """Return what is recorded about a version, without loading its map."""
        with self.database.transaction(snapshot=True) as connection:
            return find_version(connection, ref)

    def versions(
        self, station: str | None = None, *, source_sha256: str | None = None
    ) -> list[MapVersion]:
        """List all versions, or those of one station, or those made from one survey file."""
        columns = tables.map_versions.c
        conditions = [] if source_sha256 is None else [columns.source_sha256 == source_sha256]
        with self.database.transaction(snapshot=True) as connection:
            if station is not None:
                conditions.append(columns.station_id == find_station(connection, station))
            return select_versions(connection, *conditions)

    def radio_map(self, ref: str) -> RadioMap:
        """Load a version's map, without its models."""
        with self.database.transaction(snapshot=True) as connection:
            return load_maps(connection, [find_whole_version(connection, ref)])[0]

    def diff(self, first: str, second: str) -> Difference:
        """Compare the maps of two versions cell by cell."""
        return compare_maps(self.radio_map(first), self.radio_map(second))

    def simulate(
        self,
        ref: str,
        sounder: Sounder | None = None,
        condition: Condition | None = None,
        *,
        count: int = 100,
        seed: int = 0,
    ) -> Observations:
        """Simulate observations at random cells, with their true positions.

        They come from the map's own rays, so that map locates them better than it would real ones.
        Use `evaluate` to measure accuracy.
        """
        if count < 1:
            raise InputError(f"Cannot simulate {count} observations. Ask for at least one.")
        radio_map, rng = self.radio_map(ref), np.random.default_rng(seed)
        cells = rng.choice(len(radio_map), count, replace=count > len(radio_map))
        return simulate(radio_map, cells, sounder or Sounder(), condition or Condition(), rng)

    def rename_station(self, old: str, new: str, *, note: str = "") -> None:
        """Give a station another name. Its versions, history and fixes follow it."""
        changes.rename_station(self.database, old, new, note)

    def move_station(
        self, station: str, scene: str, *, note: str = "", progress: Progress = silent
    ) -> None:
        """Put a station into another scene. Its maps must already be in that scene's frame."""
        changes.move_station(self.database, station, scene, note, progress)

    def remove_station(
        self, station: str, *, fixes: FixesChoice = None, note: str = "", dry_run: bool = False
    ) -> Removal:
        """Delete a station's maps and models, and free its name. Its history stays.

        If it has logged fixes, `fixes` must say whether to "keep" or to "delete" them.
        """
        return remove_station(self.database, station, fixes, note, dry_run)
