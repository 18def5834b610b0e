"""Two more forms of PALM, which put the paper's claims on the paper's terms."""

import numpy as np

from localizer.evaluation.baselines.palm_variants import ExpertAlone, Surrogate
from localizer.methods.interface import Estimates
from localizer.methods.palm import Variant
from localizer.radio.observations import Observations


class UnclockedExpert(ExpertAlone):
    """The expert with no more to go on than the networks that the paper compares it with."""

    def estimate(self, observations: Observations) -> Estimates:
        unknown_s = np.full(len(observations), np.nan)
        return super().estimate(observations.with_values(trigger_s=unknown_s))


class UncappedSurrogate(Surrogate):
    """The paper saw the surrogate's ranks collapse before it had added the miss cap."""

    SWITCHES = Variant(expert=False, refine=False, marginal=False, miss_cap=False)
