"""Drafts of the learned map: the traced map, corrected by some of the captures' readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from localizer.arrays import Floats, Ints, chunks_of, owners_of
from localizer.learning.changes import corrected_rays
from localizer.learning.new_paths import new_rays
from localizer.learning.reading import DELAY, POWER, QUANTITIES, Reading
from localizer.learning.smoothing import fit_tile_weights
from localizer.learning.tilings import TILINGS_PER_KIND, Tiles, ray_features, tile_keys
from localizer.maps.radio_map import RadioMap
from localizer.methods.likelihood.panel.aperture import Aperture
from localizer.methods.likelihood.panel.paths.merging import LIGHT_NS_PER_M, is_direct_ray
from localizer.methods.likelihood.panel.settings import Settings
from localizer.parallel import in_threads
from localizer.radio.sounder import Sounder

# Corrections fade out between these distances from the nearest capture.
FULL_WITHIN_M, NONE_BEYOND_M = 7.0, 15.0

# By kind of tiling: its share in the variance of a correction, and in the counts of sightings.
_PLACE_SHARES = (0.6, 0.35, 0.05)
_POWER_SHARES = (0.35, 0.3, 0.35)
_TRUST_SHARES = (0.4, 0.4, 0.2)
_MISSING_SHARES = (0.1, 0.3, 0.6)
_SIGMA_PER_SCALE = 1.3  # The error model gives the scales of laws with heavy tails.
# By quantity: the share of a reflection's sigma that the direct path gets. No wall can move it,
# and since captures show only ratios of powers, it is also what the others are measured against.
_DIRECT_SHARES = (0.1, 0.3, 0.3, 0.3, 0.25)
_BLOCKED_NEPERS = 2.0  # About how much power a blocked path loses.
_TURN_PER_STRETCH = 0.3  # Radians that a path turns, over the share by which it gets longer.
# By quantity: the share of a ray's last change that is added to its prior's sigma.
_GROWTH = np.array([0.3, 0.3, 0.3, 0.3, 0.8], np.float32)
_HALF_TRUST_CAPTURES = 1.0  # This many captures on the very spot give a path half the trust.
_PRIOR_SIGHTINGS = 0.5  # Every traced path counts as seen this often, before any capture.
_RAYS_PER_CHUNK = 50_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Draft:
    radio_map: RadioMap
    origin: Ints  # [ray]: its number in the traced map. New rays are numbered after those.
    change: Floats  # [traced ray, quantity]: what was added to it
    later_s: float  # How much more delay the station has than its hardware's fit found.


class Corrector:
    """Makes drafts of one traced map, whose errors have about the sizes that `settings` gives."""

    def __init__(
        self, traced: RadioMap, sounder: Sounder, settings: Settings, position_sigma_m: float
    ) -> None:
        self.traced, self.sounder, self.position_sigma_m = traced, sounder, position_sigma_m
        self._features = ray_features(traced)
        self._sigma = _prior_sigma(traced, sounder, settings)

    def uncorrected(self) -> Draft:
        change = np.zeros(self._sigma.shape, np.float32)
        return Draft(
            radio_map=self.traced, origin=np.arange(len(change)), change=change, later_s=0.0
        )

    def redraft(
        self, drafts: Sequence[Draft], given: Sequence[Sequence[Reading]], *, with_new_paths: bool
    ) -> list[Draft]:
        """The next draft after each of `drafts`, from its own list of readings."""
        shown = np.unique(np.concatenate([one.gaps["ray"] for own in given for one in own]))
        if not len(shown):
            return list(drafts)
        tiles = Tiles.holding(tile_keys(self._features, shown))
        fits = list(in_threads(partial(self._fit, tiles), list(zip(drafts, given, strict=True))))
        by_tile = np.hstack([fit[0] for fit in fits]).astype(np.float32)
        chunks = chunks_of(np.arange(len(self._sigma)), _RAYS_PER_CHUNK)
        by_ray = np.vstack(
            [tiles.membership(tile_keys(self._features, rays)) @ by_tile for rays in chunks]
        )
        tasks = zip(
            drafts, given, np.hsplit(by_ray, len(fits)), [fit[1] for fit in fits], strict=True
        )
        return list(in_threads(lambda task: self._draft(*task, with_new_paths), list(tasks)))

    def _sigma_after(self, draft: Draft) -> Floats:
        """[ray, quantity]. A few paths are far more wrong than most, so changes widen it."""
        return np.hypot(self._sigma, _GROWTH * draft.change)

    def _fit(self, tiles: Tiles, task: tuple[Draft, Sequence[Reading]]) -> tuple[Floats, float]:
        """[tile, quantity's weight | counts], and the station's further delay in seconds."""
        draft, readings = task
        readings = [one for one in readings if len(one.gaps)]
        if not readings:
            return np.zeros((len(tiles.kind), QUANTITIES + 3)), 0.0
        gaps = np.concatenate([one.gaps for one in readings])
        membership = tiles.membership(tile_keys(self._features, gaps["ray"]))
        shares = np.transpose([*[_PLACE_SHARES] * POWER, _POWER_SHARES]) / TILINGS_PER_KIND
        weights, later_ns = fit_tile_weights(
            readings,
            membership,
            self._sigma_after(draft)[gaps["ray"]],
            np.sqrt(shares)[tiles.kind],
            self.position_sigma_m,
        )
        missed = ~gaps["is_seen"] * gaps["precision"][:, POWER].clip(max=1)
        counts = membership.T @ np.column_stack([gaps["is_seen"], gaps["is_seen"], missed])
        say = np.transpose([_TRUST_SHARES, _MISSING_SHARES, _MISSING_SHARES]) / TILINGS_PER_KIND
        return np.hstack([weights, counts * say[tiles.kind]]), later_ns * 1e-9

    def _draft(
        self,
        last: Draft,
        readings: Sequence[Reading],
        sums: Floats,
        later_s: float,
        with_new_paths: bool,
    ) -> Draft:
        traced = self.traced
        away_m = KDTree(np.reshape([one.xy_m for one in readings], (-1, 2))).query(traced.xy_m)[0]
        nearness = np.interp(away_m, [FULL_WITHIN_M, NONE_BEYOND_M], [1, 0])
        sums = sums * nearness[owners_of(traced.rays.offsets), None].astype(np.float32)
        change = self._sigma_after(last) * sums[:, :QUANTITIES]
        seen, seen_close_by, missed = sums[:, QUANTITIES:].T
        trust = seen / (seen + _HALF_TRUST_CAPTURES)
        missing = missed / (missed + seen_close_by + _PRIOR_SIGHTINGS)
        rays = corrected_rays(traced, self.sounder.array, change, trust, missing)
        radio_map, origin = rays.on_cells_of(traced)
        if with_new_paths:
            radio_map, origin = (rays + new_rays(radio_map, self.sounder, readings)).on_cells_of(
                traced
            )
        return Draft(radio_map=radio_map, origin=origin, change=change, later_s=later_s)


def _prior_sigma(traced: RadioMap, sounder: Sounder, settings: Settings) -> Floats:
    """[ray, quantity]: how large a correction to expect, before any capture is read."""
    rays, width_wavelengths = traced.rays, Aperture.of(sounder.array).width_wavelengths
    sigma = np.empty((len(rays.delay_s), QUANTITIES), np.float32)
    sigma[:, DELAY] = delay_ns = _SIGMA_PER_SCALE * settings.reflected_delay_sigma_ns
    # A wall that lengthens a path also turns it, and a short path the most.
    turn = _TURN_PER_STRETCH * delay_ns / np.maximum(rays.delay_s * 1e9, 10 * LIGHT_NS_PER_M)
    direction = np.hypot(_SIGMA_PER_SCALE * settings.reflected_direction_sigma, turn)
    sigma[:, 1:POWER] = direction[:, None] * width_wavelengths
    blocked = _BLOCKED_NEPERS * settings.reflected_blocked**0.5
    sigma[:, POWER] = np.hypot(_SIGMA_PER_SCALE * settings.log_power_sigma, blocked)
    sigma[is_direct_ray(traced, owners_of(rays.offsets)) > 0] *= _DIRECT_SHARES
    return sigma
