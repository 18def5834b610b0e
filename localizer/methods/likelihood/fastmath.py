"""Single-precision log and exp that the compiler can vectorize, accurate to about 1e-5."""

from collections.abc import Callable
from typing import cast

import numpy as np

from localizer.compiled import inlined

f32 = cast(Callable[[float], float], np.float32)  # Keeps a kernel's sums in single precision.


@inlined
def fast_log(x: float) -> float:
    """Return log(x). x must be positive and not subnormal."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # The mantissa lands in [√½, √2).
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    square = ratio * ratio
    return f32(exponent) * f32(0.69314718) + ratio * (
        f32(2) + square * (f32(2 / 3) + square * f32(0.41))
    )


@inlined
def fast_exp(x: float) -> float:
    """Return exp(x). x must be below 80, and anything below -80 gives exp(-80)."""
    scaled = (x if x > f32(-80) else f32(-80)) * f32(1.44269504)
    whole = np.floor(scaled + f32(0.5))
    r = (scaled - whole) * f32(0.69314718)
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * (f32(0.16752) + r * f32(0.04192))))
    return series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@inlined
def squared(value: np.complex64) -> float:
    return value.real * value.real + value.imag * value.imag
