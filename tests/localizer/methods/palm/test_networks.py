import numpy as np
import pytest
import torch

from localizer.methods.palm import Palm
from localizer.methods.palm.expert import embedding, network
from localizer.methods.palm.fitting import expert as expert_training
from localizer.methods.palm.fitting import verifier as verifier_training
from localizer.methods.palm.fitting.error_model import fit_axis
from localizer.methods.palm.fitting.examples import Examples, labelled_atoms
from localizer.methods.palm.front_end.verifier import AXES, LAYER_WIDTHS, Verifier
from localizer.progress import silent
from localizer.radio.simulation import Channels
from localizer.radio.sounder import beam_response
from tests.localizer.methods.palm.observing import PAPER, WRAPPING_CSI, observed


def tensors(model, prefix):
    named = model.arrays.items()
    return {k.removeprefix(prefix): torch.tensor(v) for k, v in named if k.startswith(prefix)}


def test_both_forward_passes_agree_with_torch(yard, between, model):
    features = np.random.default_rng(0).normal(size=(20, LAYER_WIDTHS[0])).astype(np.float32)
    logits = verifier_training.logits(tensors(model, "verifier.delay."), torch.tensor(features))
    reality = Verifier(model.arrays, "delay").reality(features)
    np.testing.assert_allclose(reality, logits.sigmoid().numpy(), atol=1e-5)

    reading = next(Palm(yard, PAPER, model).pipeline.read(observed(between)))
    given = (
        torch.tensor(f(reading.window))[None] for f in (network.inputs_of, network.condition_of)
    )
    encoded = expert_training.encode(tensors(model, "expert."), *given)
    np.testing.assert_allclose(reading.encoded, encoded[0].flatten(1).numpy(), atol=1e-4)


def test_the_verifiers_tell_real_atoms_on_unseen_receivers(between, model):
    pipeline = Palm(between, PAPER, model).pipeline
    rng = np.random.default_rng(5)
    axes = labelled_atoms(pipeline.paths, pipeline.settings.front_end, rng, silent)
    for axis, examples in zip(AXES, axes, strict=True):
        believed = Verifier(model.arrays, axis).reality(examples.features) > 0.5
        assert believed[examples.real].mean() > 0.6
        assert believed[~examples.real].mean() < 0.3


def made_up_examples(rng, count=20_000):
    features = rng.normal(size=(count, 3))
    return Examples(
        features=np.zeros((count, LAYER_WIDTHS[0])),
        real=rng.random(count) < 0.05,
        error=0.2 * rng.standard_t(3, count),
        scale=np.full(count, 0.1),
        detected=rng.logistic(size=count) < 0.5 + features @ [1.0, 0.3, -0.7],
        detection_features=features,
        span=np.full(count, 10.0),
    )


def test_class_balance_keeps_a_rare_class_from_collapsing_onto_its_prior():
    rng = np.random.default_rng(0)
    examples = made_up_examples(rng, 4000)
    arrays = verifier_training.train_verifier(examples, "delay", rng)
    assert Verifier(arrays, "delay").reality(examples.features[:1]) == pytest.approx(0.5, abs=0.05)


def test_the_error_model_recovers_what_made_the_examples():
    fitted = fit_axis(made_up_examples(np.random.default_rng(0)))
    assert fitted.scale_gain == pytest.approx(2, rel=0.05)
    assert fitted.clutter == pytest.approx(0.095, rel=0.02)
    slopes = [value for name, value in vars(fitted).items() if name.startswith("detection")]
    assert slopes == pytest.approx([0.5, 1.0, 0.3, -0.7], abs=0.06)


@pytest.mark.parametrize("sounder", [PAPER, WRAPPING_CSI], ids=["paper", "csi"])
def test_an_embedding_is_the_cells_mean_map_through_the_knees(yard, model, sounder):
    pipeline, cell = Palm(yard, sounder, model).pipeline, np.array([100])
    reading = next(pipeline.read(observed(yard.take(cell), sounder)))
    window, channels = reading.window, Channels.of(yard, cell)
    canvas, shift = embedding.canvas_of(window), np.array([-window.start - 8.3])
    lag = (channels.delay_s[0] - channels.first_arrival_s) * 100e6 - shift
    offset = window.start + window.step * np.arange(canvas.delays)[:, None] - lag
    if window.period:
        offset -= window.period * np.rint(offset / window.period)
    mean = (np.sinc(offset) ** 2 * channels.power[0]) @ abs(beam_response(channels.u[0], 16)) ** 2
    mean = canvas.peak * mean.ravel()

    embedded = embedding.embed(pipeline.paths.joint, cell, shift, canvas)[0]
    np.testing.assert_allclose(embedded, [mean / (mean + k) for k in embedding.KNEES], atol=0.08)
    quick = embedding.compatibilities(pipeline.paths.joint, cell, shift, canvas, reading.encoded)
    assert quick == pytest.approx((embedded * reading.encoded).sum(), rel=1e-4)


def test_the_bonus_is_bounded_however_sure_the_expert_is():
    z = network.bonus(np.r_[1e9, np.zeros(16)])
    assert (z.max(), z.mean(), z.std()) == pytest.approx((4, 0, 1), abs=1e-9)
    assert network.bonus(np.ones(1)).tolist() == [0]
