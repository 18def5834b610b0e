-- Three roles without a login, to be granted to real accounts. It is a function so that an
-- administrator can run it later, where the owner of the database may not create roles.

CREATE FUNCTION rmstore.grant_roles() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['rmstore_analyst', 'rmstore_service', 'rmstore_operator'] LOOP
        CONTINUE WHEN to_regrole(name) IS NOT NULL;
        BEGIN
            EXECUTE format('CREATE ROLE %I NOLOGIN', name);
        EXCEPTION WHEN duplicate_object OR unique_violation THEN
            NULL;  -- Roles belong to the server, and another of its databases was quicker.
        END;
    END LOOP;

    GRANT USAGE ON SCHEMA analytics, rmstore TO rmstore_analyst, rmstore_service, rmstore_operator;
    GRANT SELECT ON ALL TABLES IN SCHEMA analytics
        TO rmstore_analyst, rmstore_service, rmstore_operator;
    GRANT SELECT ON rmstore.alembic_version TO rmstore_analyst, rmstore_service, rmstore_operator;

    -- The service reads maps and models, appends to the log, and adds true positions to it.
    GRANT SELECT ON
        rmstore.scenes, rmstore.stations, rmstore.map_versions, rmstore.map_arrays, rmstore.models,
        rmstore.calibrations, rmstore.calibration_sets, rmstore.activations,
        rmstore.activation_pins, rmstore.live_activations, rmstore.evaluations,
        rmstore.evaluation_results, rmstore.api_tokens, rmstore.fixes, rmstore.idempotency_keys
        TO rmstore_service;
    GRANT INSERT ON rmstore.fixes, rmstore.idempotency_keys TO rmstore_service;
    GRANT UPDATE (true_x_m, true_y_m) ON rmstore.fixes TO rmstore_service;
    GRANT USAGE ON rmstore.fix_ids TO rmstore_service;
    GRANT EXECUTE ON FUNCTION rmstore.add_fix_partition TO rmstore_service;

    -- An operator runs every command but cannot change the schema or rewrite what was answered.
    GRANT SELECT, INSERT ON ALL TABLES IN SCHEMA rmstore TO rmstore_operator;
    REVOKE INSERT ON rmstore.alembic_version FROM rmstore_operator;
    GRANT SELECT ON ALL SEQUENCES IN SCHEMA rmstore TO rmstore_operator;
    GRANT USAGE ON rmstore.fix_ids TO rmstore_operator;
    GRANT DELETE ON
        rmstore.cells, rmstore.atoms, rmstore.map_arrays, rmstore.calibration_sets, rmstore.fixes,
        rmstore.idempotency_keys, rmstore.replayed_fixes
        TO rmstore_operator;
    GRANT UPDATE (crs, origin_latitude_deg, origin_longitude_deg) ON rmstore.scenes
        TO rmstore_operator;
    GRANT UPDATE (pruned_at) ON rmstore.map_versions TO rmstore_operator;
    GRANT UPDATE (weights) ON rmstore.models TO rmstore_operator;
    GRANT UPDATE (true_x_m, true_y_m, latitude_deg, longitude_deg) ON rmstore.fixes
        TO rmstore_operator;
    GRANT UPDATE (revoked_at) ON rmstore.api_tokens TO rmstore_operator;
    GRANT EXECUTE ON FUNCTION rmstore.add_fix_partition, rmstore.drop_fix_partitions
        TO rmstore_operator;
END $$;
REVOKE ALL ON FUNCTION rmstore.grant_roles FROM PUBLIC;

DO $$
BEGIN
    PERFORM rmstore.grant_roles();
EXCEPTION WHEN insufficient_privilege THEN
    NULL;  -- `rmstore db status` says that the roles are missing.
END $$;
