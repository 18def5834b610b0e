"""Radio maps, models and fixes in PostgreSQL."""
