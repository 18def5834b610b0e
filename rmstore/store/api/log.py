"""The methods of `Store` that locate, and that look after the log of fixes."""

from datetime import datetime
from typing import TYPE_CHECKING, cast

from localizer.progress import Progress, silent
from localizer.radio.observations import Observations
from rmstore.db import Database
from rmstore.store.jobs.replays import Replay, replay
from rmstore.store.log import retention
from rmstore.store.log.entries import Devices, LoggedFixes, Times, locate_entry
from rmstore.store.log.fix_log import FixLog, report_true_position
from rmstore.store.maps.georeference import Georeference
from rmstore.store.maps.scenes import set_georeference
from rmstore.store.models import loading
from rmstore.store.models.loading import LoadedVersion

if TYPE_CHECKING:
    from localizer.inference.locating import Localizer


class LogApi:
    database: Database
    log: FixLog
    _last_loaded: LoadedVersion | None = None

    def load(self, ref: str) -> LoadedVersion:
        """Load a version with its models. The last result is reused while `ref` still names it."""
        with self.database.transaction(snapshot=True) as connection:
            version, calibration_ids = loading.resolve(connection, ref)
            loaded = self._last_loaded
            if not loaded or (loaded.version, list(loaded.trained)) != (version, calibration_ids):
                loaded = loading.load_version(connection, version, calibration_ids)
        self._last_loaded = loaded
        return loaded

    def localizer(self, ref: str) -> "Localizer":
        """Return a version's localizer, which needs no database and logs nothing."""
        return self.load(ref).localizer

    def snapshot(self, scene: str) -> dict[str, LoadedVersion]:
        """Load the live versions of a scene's stations, by station name, all as of one moment."""
        return loading.load_scene(self.database, scene)

    def locate(
        self,
        ref: str | LoadedVersion,
        observations: Observations,
        *,
        alpha: float = 0.1,
        method: str | None = None,
        device: Devices = None,
        captured_at: Times = None,
        keep_observations: bool = False,
    ) -> LoggedFixes:
        """Locate each observation and log the fixes. They are returned in order, once committed."""
        entry = locate_entry(
            self.load(ref) if isinstance(ref, str) else ref,
            observations,
            alpha=alpha,
            method=method,
            device=device,
            captured_at=captured_at,
            keep_observations=keep_observations,
        )
        # Only an entry with an idempotency key can get a ConflictError.
        return cast(LoggedFixes, self.log.append([entry])[0])

    def report_true_position(self, fix_id: int, x_m: float, y_m: float) -> None:
        """Give a logged fix its true position, and so an error. A later report replaces it."""
        report_true_position(self.database, fix_id, x_m, y_m)

    def replay(
        self,
        ref: str,
        *,
        method: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        scheduler: str | None = None,
        progress: Progress = silent,
    ) -> Replay:
        """Locate the station's kept observations again with this version. A rerun resumes."""
        return replay(self.database, ref, method, since, until, scheduler, progress)

    def georeference(
        self, scene: str, georeference: Georeference, *, progress: Progress = silent
    ) -> int:
        """Place a scene on the globe, so that its fixes get latitude and longitude.

        That includes the fixes logged so far, whose number is returned.
        """
        return set_georeference(self.database, scene, georeference, progress)

    def expire(self, before: datetime, *, dry_run: bool = False) -> int:
        """Delete the fixes logged before a time. Returns how many."""
        return retention.expire_fixes(self.database, before, dry_run)

    def erase(self, device: str, *, dry_run: bool = False) -> int:
        """Delete all that is logged about a device. Returns how many fixes it had."""
        return retention.erase_device(self.database, device, dry_run)
