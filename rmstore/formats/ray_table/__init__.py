"""The ray table, which has one row per ray. Start at `table`, which reads and writes it."""
