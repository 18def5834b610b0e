"""Containers that several formats share: folders, zips, text, MATLAB and NumPy files."""
