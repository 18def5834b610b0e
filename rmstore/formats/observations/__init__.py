"""Reads and writes observation files. Start at `observation_file`."""
