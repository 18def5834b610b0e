"""Fitting the settings to captures whose true positions are known."""
