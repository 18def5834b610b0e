-- The roles' rights on what is new. The function of 0001 grants on all tables and views, so
-- running it again covers reading and inserting. Other new rights are listed here.

ALTER FUNCTION rmstore.grant_roles RENAME TO grant_roles_0001;

CREATE FUNCTION rmstore.grant_roles() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rmstore.grant_roles_0001();
    GRANT UPDATE (name, scene_id, removed_at) ON rmstore.stations TO rmstore_operator;

    GRANT SELECT ON rmstore.learnings TO rmstore_service;

    GRANT SELECT ON
        rmstore.scene_calibrations, rmstore.scene_calibration_stations, rmstore.scene_activations
        TO rmstore_service;
    GRANT SELECT, INSERT ON rmstore.scene_fixes, rmstore.scene_fix_parts, rmstore.beliefs
        TO rmstore_service;
    GRANT UPDATE (fix_id, located_at, belief) ON rmstore.beliefs
        TO rmstore_service, rmstore_operator;
    GRANT UPDATE (true_x_m, true_y_m) ON rmstore.scene_fixes TO rmstore_service, rmstore_operator;
    GRANT UPDATE (latitude_deg, longitude_deg) ON rmstore.scene_fixes TO rmstore_operator;
    GRANT DELETE ON rmstore.scene_fixes, rmstore.scene_fix_parts, rmstore.beliefs
        TO rmstore_operator;
    GRANT DELETE ON rmstore.replayed_scene_fixes TO rmstore_operator;
    GRANT EXECUTE ON FUNCTION rmstore.add_scene_partitions TO rmstore_service, rmstore_operator;
    GRANT EXECUTE ON FUNCTION rmstore.drop_scene_partitions TO rmstore_operator;
END $$;
REVOKE ALL ON FUNCTION rmstore.grant_roles FROM PUBLIC;
