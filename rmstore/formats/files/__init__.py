"""Containers that several formats share: folders, zips, text, and NumPy, MATLAB and HDF5 files."""
