"""The dense expert: a small CNN that encodes the joint power map, to be compared with cells.

Two 3 × 3 convolutions and a 1 × 1 head give each pixel one weight per channel of the embedding. The
operating condition sets the biases and the head's gains. With no pooling, the network serves any
delay window. This is its forward pass for one query; `fitting.expert` trains the same in torch.
"""

from collections.abc import Mapping

import numpy as np

from localizer.arrays import Floats
from localizer.compiled import kernel
from localizer.methods.palm.expert.embedding import KNEES, noise_share
from localizer.methods.palm.front_end.verifier import condition_features
from localizer.methods.palm.window import Window

INPUT_CHANNELS = 4
MARGIN = 2  # Pixels that the two convolutions use up on each side.
# This input channel is the power divided by this unit, until it saturates.
LINEAR_CHANNEL, LINEAR_UNIT = 0, 4.0
_SATURATION = 30.0


def inputs_of(window: Window) -> Floats:
    """Return the network's input [channel, delay, beam], with a margin on every side.

    The margin wraps around in the beams, and holds the noise level in delay.
    """
    beams, delays = window.power.shape
    share = np.float32(noise_share(window.snr_db))
    power = np.ones((delays + 2 * MARGIN, beams + 2 * MARGIN), np.float32)
    around = window.power.take(np.arange(-MARGIN, beams + MARGIN), axis=0, mode="wrap")
    power[MARGIN:-MARGIN] += (around.T - 1) * share
    ceiling = np.float32(1 + 10 ** (window.snr_db / 10) * share)
    np.minimum(power, 10 * ceiling + 100, out=power)  # Matters only if the stated SNR is too low.
    inputs = np.zeros((INPUT_CHANNELS, *power.shape), np.float32)
    inputs[LINEAR_CHANNEL] = power / (LINEAR_UNIT + power * (LINEAR_UNIT / _SATURATION))
    inputs[1] = np.log(power + 0.3)
    inputs[2] = np.sqrt(power * (4 / ceiling))
    if window.profile is not None:
        inputs[3, MARGIN:-MARGIN] = np.log((window.profile - 1) * share + 1.3)[:, None]
    return inputs


def condition_of(window: Window) -> Floats:
    features = condition_features(window.snr_db, window.snapshots, window.profile is not None)
    return np.array(features, np.float32)


class Expert:
    def __init__(self, arrays: Mapping[str, Floats]) -> None:
        self._weights = {
            name.removeprefix("expert."): np.array(values, np.float32)
            for name, values in arrays.items()
            if name.startswith("expert.")
        }

    def encode(self, window: Window) -> Floats:
        """Return [channel, pixel]: the weights that a cell's embedding is multiplied with."""
        weights, inputs = self._weights, inputs_of(window)
        _, height, width = inputs.shape
        state = np.tanh(condition_of(window) @ weights["state.weight"] + weights["state.bias"])
        controls = state @ weights["controls.weight"] + weights["controls.bias"]
        hidden, channels = len(weights["first"]), len(KNEES)
        bias, log_gain = controls[2 * hidden : -channels], controls[-channels:]

        flat = inputs.reshape(len(inputs), -1)
        first = _convolve(flat, weights["first"], controls[:hidden], width)
        second = _convolve(first, weights["second"], controls[hidden : 2 * hidden], width)
        # A convolution leaves its result where its top left input was.
        head = (weights["head"] @ second).reshape(-1, height, width)
        head = head[:, : -2 * MARGIN, : -2 * MARGIN]
        skip = weights["skip"] @ inputs[:, MARGIN:-MARGIN, MARGIN:-MARGIN].reshape(len(inputs), -1)
        return (head.reshape(channels, -1) + skip + bias[:, None]) * np.exp(log_gain)[:, None]


def bonus(compatibility: Floats) -> Floats:
    """Return [candidate]: the expert's scores as z-scores.

    Among K cells no z-score exceeds √(K − 1), which limits how far the expert can move a ranking.
    """
    centred = compatibility - compatibility.sum() / len(compatibility)
    return centred / np.sqrt(centred @ centred / len(centred) + 1e-12)


@kernel
def _convolve(image: Floats, weight: Floats, bias: Floats, width: int) -> Floats:
    """Apply a 3 × 3 convolution and ReLU to an image stored as flat rows of `width` pixels.

    The last two rows and columns of the result are meaningless, and the caller cuts them off.
    """
    count = image.shape[1] - 2 * width - 2
    result = np.zeros((len(weight), image.shape[1]), np.float32)
    for channel in range(len(weight)):
        out = result[channel]
        for source in range(len(image)):
            for row in range(3):
                left, middle, right = weight[channel, source, row]
                line = image[source, row * width :]
                for pixel in range(count):
                    out[pixel] += (
                        left * line[pixel] + middle * line[pixel + 1] + right * line[pixel + 2]
                    )
        offset = bias[channel]
        for pixel in range(count):
            out[pixel] = max(out[pixel] + offset, np.float32(0))
    return result
