"""Training, storing, loading and evaluating the models of a map version."""
