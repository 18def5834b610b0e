"""Scenes, stations and their map versions."""
