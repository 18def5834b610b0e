"""Scoring an observation's atoms against the paths of each map cell."""
