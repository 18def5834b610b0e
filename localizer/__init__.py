"""Single-station localization on NumPy snapshots of a radio map."""
