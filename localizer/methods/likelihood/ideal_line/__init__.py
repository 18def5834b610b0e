"""Engine 1 of the likelihood, for a calibrated half-wavelength line of antennas.

Stored models rely on these numerics, so no change here may move a fix.
"""
