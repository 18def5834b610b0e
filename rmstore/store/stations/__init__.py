"""Renaming, moving and removing stations. analytics.station_changes records each change."""
