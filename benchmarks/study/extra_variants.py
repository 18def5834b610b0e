"""Two more variants of PALM, which test the paper's claims under the paper's own conditions."""

import numpy as np

from localizer.evaluation.baselines.palm_variants import ExpertAlone, Surrogate
from localizer.methods.interface import Estimates
from localizer.methods.palm import Variant
from localizer.radio.observations import Observations


class UnclockedExpert(ExpertAlone):
    """The expert without the clock, like the networks that the paper compares it with."""

    def estimate(self, observations: Observations) -> Estimates:
        unknown_s = np.full(len(observations), np.nan)
        return super().estimate(observations.with_values(trigger_s=unknown_s))


class UncappedSurrogate(Surrogate):
    """The surrogate score without the miss cap, which is how the paper saw its ranking fail."""

    SWITCHES = Variant(expert=False, refine=False, marginal=False, miss_cap=False)
