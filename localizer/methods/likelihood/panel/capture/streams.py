"""One capture, split into the parts between which a path's complex gain may change.

Such a part is a *stream*: one snapshot from the ports of one slant. Streams may cover different
subcarriers, so a capture can hop over the band or alternate its comb.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from localizer.arrays import Complexes, Floats, Ints
from localizer.methods.likelihood.panel.aperture import Aperture


@dataclass(frozen=True, kw_only=True, eq=False)
class Streams:
    csi: Complexes  # [stream, slot, subcarrier], 0 where nothing was measured
    present: Floats  # [stream, slot, subcarrier]: 1 where something was measured, else 0
    samples: Floats  # [stream]: how many values were measured
    slant: Ints  # [stream]: its row of the aperture
    snapshot: Ints  # [stream], counted over the snapshots that hold anything
    spacing_ghz: float  # Of the subcarriers.
    comb: int  # No stream has two subcarriers closer than this many spacings.
    bin_ns: float  # The resolution in delay, which the band of a single stream sets.

    @classmethod
    def of(cls, csi: Complexes, spacing_hz: float, aperture: Aperture) -> Self:
        """From [snapshot, port, subcarrier] on a full comb, with NaN for what is missing."""
        slants, slots = aperture.port.shape
        by_stream = (csi[:, aperture.port] * aperture.sign[..., None]).reshape(
            -1, slots, csi.shape[2]
        )
        present = abs(by_stream.real) + abs(by_stream.imag) > 0
        heard = np.flatnonzero(present.any(axis=(1, 2)))
        if not present.all():
            by_stream, present = np.where(present, by_stream, 0)[heard], present[heard]
        weight = present.astype(np.float32)
        by_tone = weight.sum(axis=1, dtype=np.float64)
        samples, tone = by_tone.sum(axis=1), np.arange(csi.shape[2])
        variance = (by_tone @ tone**2 - (by_tone @ tone) ** 2 / samples).sum() / samples.sum()
        after_first = (tone - (by_tone > 0).argmax(axis=1)[:, None])[by_tone > 0]
        return cls(
            csi=np.ascontiguousarray(by_stream),
            present=weight,
            samples=samples.astype(np.float32),
            slant=heard % slants,
            snapshot=np.unique(heard // slants, return_inverse=True)[1],
            spacing_ghz=spacing_hz * 1e-9,
            comb=max(int(np.gcd.reduce(after_first)), 1),
            bin_ns=1e9 / (spacing_hz * max(12 * variance, 1) ** 0.5),
        )

    def __len__(self) -> int:
        return len(self.csi)

    @property
    def snapshots(self) -> int:
        return int(self.snapshot[-1]) + 1

    @property
    def period_ns(self) -> float:
        """Delays this far apart look the same."""
        return 1 / (self.spacing_ghz * self.comb)

    def advanced(self, early_ns: Floats) -> Self:
        """The streams with each snapshot made earlier by its entry of `early_ns`."""
        cycles = np.outer(early_ns[self.snapshot], np.arange(self.csi.shape[2]) * self.spacing_ghz)
        return replace(
            self, csi=self.csi * np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None]
        )
