"""Which version of a station is live: promotion, rollback and pruning."""
