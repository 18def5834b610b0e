"""The methods that score an observation against a map, and the interface that they share."""
