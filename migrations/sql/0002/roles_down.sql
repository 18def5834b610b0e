DROP FUNCTION rmstore.grant_roles;
ALTER FUNCTION rmstore.grant_roles_0001 RENAME TO grant_roles;

DO $$
BEGIN
    IF to_regrole('rmstore_operator') IS NOT NULL THEN
        REVOKE UPDATE (name, scene_id, removed_at) ON rmstore.stations FROM rmstore_operator;
    END IF;
END $$;
