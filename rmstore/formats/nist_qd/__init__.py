"""Reads the output of the NIST Q-D ray tracer (qd-realization)."""
