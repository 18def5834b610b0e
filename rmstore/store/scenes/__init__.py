"""Fusing and tracking with the stations of a scene: calibrations, the log, and live beliefs."""
