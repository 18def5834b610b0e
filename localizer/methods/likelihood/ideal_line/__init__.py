"""Engine 1 of the likelihood, for a calibrated half-wavelength line of antennas.

Start at `search`, which takes an observation through `screen`, `scan` and `sampling`. The exact
scores are in `power` and `stored_csi_models`, and `summary`
turns the scored points into a position.

Stored models rely on these numerics, so no change here may move a fix.
"""
