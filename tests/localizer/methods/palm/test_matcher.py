from dataclasses import replace

import numpy as np
import pytest

from localizer.methods.palm import Palm, Variant
from localizer.methods.palm.matching import clock
from localizer.radio.simulation import Channels
from tests.localizer.methods.palm.observing import (
    PAPER,
    UNALIGNED,
    WRAPPING_CSI,
    anchor_shifts,
    observed,
)
from tests.localizer.methods.palm.plain import plain_match


def assert_matches_the_plain_loop(palm, observations):
    matcher = palm.pipeline.matcher
    for reading in palm.pipeline.read(observations):
        query = matcher.query(*reading[:3])
        cells = matcher.polished(query, matcher.best(query, 20))
        found = dict(zip(cells.row.tolist(), cells.match + cells.prior, strict=True))
        assert len(found) == 20
        assert found == pytest.approx(plain_match(matcher, reading, 20))


@pytest.mark.parametrize("synchronized", [True, False])
@pytest.mark.parametrize("sounder", [PAPER, UNALIGNED, WRAPPING_CSI], ids=["aligned", "not", "csi"])
def test_pruning_keeps_the_plain_loops_cells(yard, between, model, sounder, synchronized):
    observations = observed(between.take(slice(3)), sounder, snr_db=12, synchronized=synchronized)
    assert_matches_the_plain_loop(Palm(yard, sounder, model), observations)


@pytest.mark.parametrize("switch", ["marginal", "miss_cap", "absolute_axis"])
def test_each_ablation_is_exact_and_changes_the_scores(yard, between, model, switch):
    observations = observed(between.take(slice(3)), UNALIGNED, snr_db=20)
    ablated = Palm(yard, UNALIGNED, model, Variant(**{switch: False}))
    assert_matches_the_plain_loop(ablated, observations)
    whole = Palm(yard, UNALIGNED, model).cell_scores(observations)
    assert not np.allclose(ablated.cell_scores(observations), whole)


def test_the_clock_gates_on_the_first_arrival(yard, between, model):
    sounder = replace(PAPER, clock_sigma_s=1e-9)
    observation = observed(between.take(slice(1)), sounder)
    scores = Palm(yard, sounder, model, Variant(absolute_axis=False)).cell_scores(observation)[0]
    off_s = abs(yard.first_arrival_s - observation.trigger_s)
    assert off_s[np.isfinite(scores)].max() < off_s[np.isinf(scores)].min() < 12e-9


def test_the_absolute_axis_crosses_a_shadow_boundary(yard, model):
    """The device has lost the line of sight that its cell has, so its first arrival is later."""
    channels = Channels.of(yard, np.array([250]))
    shadowed = replace(channels, power=channels.power * [0, 1, 1, 1, 1])
    observation = observed(shadowed, snr_db=25, snapshots=16)
    absolute, relative = (
        Palm(yard, PAPER, model, Variant(absolute_axis=choice)).cell_scores(observation)[0]
        for choice in (True, False)
    )
    assert np.linalg.norm(yard.xy_m[absolute.argmax()] - yard.xy_m[250]) < 2.5
    assert absolute[250] > relative[250] + 5


def test_the_heaviest_atom_is_aligned_to_the_two_strongest_paths():
    assert anchor_shifts([1, 4], [9, 5], [0.1, 0.9], path_delay=[5, 2, 7]) == [1, -2]


def test_the_polish_weighs_by_precision_and_ignores_strays():
    assert clock.polish(np.array([0.1, 0.4, 5.0]), np.array([0.1, 0.2, 0.2])) == pytest.approx(0.16)
    assert clock.polish(np.zeros(0), np.zeros(0)) == 0
