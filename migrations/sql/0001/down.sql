-- The roles stay, since other databases of the server may use them. So does the schema rmstore,
-- which holds Alembic's version table. Nothing cascades: a user's own view stops the downgrade.

DROP VIEW
    analytics.replays,
    analytics.replayed_fixes, analytics.drift, analytics.tile_accuracy, analytics.daily_accuracy,
    analytics.fixes, analytics.evaluations, analytics.history, analytics.models, analytics.atoms,
    analytics.cells, analytics.map_versions, analytics.stations, rmstore.live_activations;
DROP SCHEMA analytics;

DROP TABLE
    rmstore.replayed_fixes, rmstore.replays, rmstore.api_tokens,
    rmstore.evaluation_results, rmstore.evaluations, rmstore.idempotency_keys, rmstore.fixes,
    rmstore.activation_pins, rmstore.activations, rmstore.calibration_sets, rmstore.calibrations,
    rmstore.models, rmstore.map_arrays, rmstore.atoms, rmstore.cells, rmstore.map_versions,
    rmstore.stations, rmstore.scenes;
DROP SEQUENCE rmstore.fix_ids;

DROP FUNCTION
    rmstore.grant_roles, rmstore.drop_fix_partitions, rmstore.add_fix_partition,
    rmstore.announce_activation, rmstore.check_bulk_rows, rmstore.refuse_change;
