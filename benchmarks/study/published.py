"""The figures that Wang and Cheng print for `asu_campus_3p5`, by system and case label.

Errors are (median, p90) in metres, with None for a figure that the paper does not give.
"""

Pair = tuple[float | None, float | None]

_CASES = ("15 dB S=4", "10 dB S=4", "5 dB S=4", "0 dB S=4", "10 dB S=1")
_NONE: Pair = (None, None)
_MAIN: dict[str, tuple[Pair, ...]] = {
    "total-power": (_NONE, (41.10, 70.34)),
    "angular-spectrum": (_NONE, (13.08, 46.61)),
    "delay-profile": (_NONE, (4.12, 44.87)),
    "joint-correlation": (
        (2.24, 19.14),
        (3.00, 22.49),
        (6.70, 34.71),
        (30.41, None),
        (11.18, 50.45),
    ),
    "correlation": ((1.00, 21.10), (3.61, 23.38), (10.05, 46.66), (30.02, None), (13.96, 52.26)),
    "correlation-3nn": ((2.24, 17.75), (3.21, 23.91), (9.81, 43.03), (28.15, None), (12.40, 46.70)),
    "weighted-knn": ((2.17, 14.95), (3.02, 21.92), (9.09, 33.03), (27.54, None), (12.68, 46.62)),
    "bayesian-mmse": (_NONE, (3.14, 22.57), _NONE, (23.41, None)),
    "cnn-regression": (_NONE, (7.23, 18.95), _NONE, (26.04, None)),
    "cnn-classification": (
        (2.24, 11.00),
        (4.12, 19.33),
        (9.22, 36.51),
        (31.80, None),
        (9.95, 46.44),
    ),
    "strong-cnn": ((2.24, None), (3.61, 23.79), (7.55, None), (27.18, None), (9.11, None)),
    "palm-physics": (_NONE, (4.50, 21.74), _NONE, (23.75, None)),
    "palm-refined": (_NONE, (4.72, 21.72), _NONE, (23.72, None)),
    "palm-dense": (_NONE, (3.12, 11.84), _NONE, (18.48, None)),
    "palm": ((1.75, 8.12), (3.10, 11.77), (6.92, 28.33), (18.44, None), (7.01, 34.37)),
    "palm-expert-unclocked": ((1.00, None), _NONE, (8.06, None), (30.4, None), (10.1, None)),
    "conditional-diffusion": ((35.4, None), _NONE, (29.9, None), (35.8, None), (34.1, None)),
    "posterior-sampling": ((3.86, None), _NONE, (9.11, None), (34.3, None), (11.2, None)),
    "oracle-top3": ((1.00, None), (1.00, 15.61), _NONE, (25.08, None)),
    "oracle-cell": (_NONE, (1.00, 1.00), _NONE, (1.00, None)),
}

ERRORS_M: dict[tuple[str, str], Pair] = {
    (name, label): pair
    for name, pairs in _MAIN.items()
    for label, pair in zip(_CASES, pairs, strict=False)
    if pair != _NONE
} | {
    ("correlation", "10 dB S=2"): (6.4, None),
    ("palm", "10 dB S=2"): (4.1, None),
    ("palm-physics", "10 dB S=16"): (6.2, None),
    ("palm", "20 dB S=4"): (1.59, None),
    ("palm", "12.5 MHz"): (3.0, None),
    ("palm", "4 antennas"): (2.2, None),
    # The paper's small, moderate and large deviations, whose sizes it does not state.
    ("palm", "delay 5 ns"): (1.35, None),
    ("palm", "delay 10 ns"): (2.18, None),
    ("palm", "delay 20 ns"): (3.63, None),
    ("palm", "angle 1 deg"): (1.85, None),
    ("palm", "angle 3 deg"): (2.34, None),
    ("palm", "angle 6 deg"): (6.52, None),
    ("palm", "intensity 1 dB"): (1.66, None),
    ("palm", "intensity 3 dB"): (1.93, None),
    ("palm", "intensity 6 dB"): (3.48, None),
}

# The share of fixes within 1.5 m, at 15 dB.
HIT_RATES = {
    "oracle-cell": 1.00,
    "oracle-top3": 0.62,
    "correlation": 0.53,
    "correlation-3nn": 0.41,
    "weighted-knn": 0.40,
    "bayesian-mmse": 0.47,
    "cnn-regression": 0.12,
    "cnn-classification": 0.46,
    "strong-cnn": 0.43,
    "palm-physics": 0.40,
    "palm-refined": 0.42,
    "palm-dense": 0.53,
    "palm": 0.48,
    "palm-expert-unclocked": 0.52,
    "conditional-diffusion": 0.02,
    "posterior-sampling": 0.35,
}
