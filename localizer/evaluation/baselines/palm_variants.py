"""PALM with parts switched off. Each runs on the full method's model."""

from typing import ClassVar

from localizer.maps.radio_map import RadioMap
from localizer.methods.interface import Model
from localizer.methods.palm import Palm, Variant
from localizer.radio.sounder import Sounder


class _Switched(Palm):
    SWITCHES: ClassVar[Variant]

    def __init__(self, radio_map: RadioMap, sounder: Sounder, model: Model) -> None:
        super().__init__(radio_map, sounder, model, variant=self.SWITCHES)


class PhysicsOnly(_Switched):
    SWITCHES = Variant(expert=False, refine=False)


class WithRefinement(_Switched):
    SWITCHES = Variant(expert=False)


class WithExpert(_Switched):
    SWITCHES = Variant(refine=False)


class ExpertAlone(_Switched):
    SWITCHES = Variant(physics=False, refine=False)


# These ablations run the physics score alone, so that the expert cannot hide their effect.


class Surrogate(_Switched):
    SWITCHES = Variant(expert=False, refine=False, marginal=False)


class NoMissCap(_Switched):
    SWITCHES = Variant(expert=False, refine=False, miss_cap=False)


class RelativeAxis(_Switched):
    SWITCHES = Variant(expert=False, refine=False, absolute_axis=False)
