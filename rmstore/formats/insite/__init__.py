"""Reads the output of the Wireless InSite ray tracer."""
