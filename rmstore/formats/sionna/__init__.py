"""Sionna RT: reading its paths, and tracing a scene with it."""
