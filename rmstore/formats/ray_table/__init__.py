"""The ray table, with one row per ray. `table` reads and writes it."""
