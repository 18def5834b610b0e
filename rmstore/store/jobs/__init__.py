"""Long work that is split into tasks, which run here or on a Dask cluster."""
