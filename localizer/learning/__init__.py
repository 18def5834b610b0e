"""Correcting a traced map with captures whose positions are known, such as a drive test."""
