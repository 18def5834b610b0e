"""Fitting how an installed station differs from its description, from labelled captures."""
