"""Surveys and the radio maps built from them. Nothing here knows about antennas or captures."""
