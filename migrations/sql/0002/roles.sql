-- The roles' rights on what is new. The function of 0001 grants on all tables and views, so
-- running it again covers reading and inserting. Other new rights are listed here.

ALTER FUNCTION rmstore.grant_roles RENAME TO grant_roles_0001;

CREATE FUNCTION rmstore.grant_roles() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rmstore.grant_roles_0001();
    GRANT UPDATE (name, scene_id, removed_at) ON rmstore.stations TO rmstore_operator;
END $$;
REVOKE ALL ON FUNCTION rmstore.grant_roles FROM PUBLIC;
