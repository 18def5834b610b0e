-- Storage, triggers and partitions: what a table definition cannot say.

-- Floating-point arrays hardly compress, and trying costs more than reading them.
ALTER TABLE rmstore.map_arrays ALTER data SET STORAGE EXTERNAL;
ALTER TABLE rmstore.models ALTER weights SET STORAGE EXTERNAL;
ALTER TABLE rmstore.fixes ALTER observation SET STORAGE EXTERNAL;

CREATE FUNCTION rmstore.refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'rows of % cannot be changed in this way', TG_TABLE_NAME
        USING ERRCODE = 'integrity_constraint_violation', CONSTRAINT = 'immutable';
END $$;

CREATE TRIGGER immutable BEFORE UPDATE ON rmstore.map_versions FOR EACH ROW
    WHEN (OLD.pruned_at IS NOT NULL OR to_jsonb(OLD) - 'pruned_at' <> to_jsonb(NEW) - 'pruned_at')
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER permanent BEFORE DELETE ON rmstore.map_versions
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE ON rmstore.cells
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE ON rmstore.atoms
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE ON rmstore.map_arrays
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE OR DELETE ON rmstore.calibrations
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE ON rmstore.calibration_sets
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE OR DELETE OR TRUNCATE ON rmstore.activations
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE OR DELETE OR TRUNCATE ON rmstore.activation_pins
    EXECUTE FUNCTION rmstore.refuse_change();

-- Bulk rows may come only to a version that exists, and go only from one that is marked pruned.
CREATE FUNCTION rmstore.check_bulk_rows() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (
        SELECT FROM (SELECT DISTINCT map_version_id FROM changed) AS touched
        WHERE NOT EXISTS (
            SELECT FROM rmstore.map_versions AS v
            WHERE v.id = touched.map_version_id AND (v.pruned_at IS NULL) = (TG_OP = 'INSERT')
        )
    ) THEN
        RAISE 'rows of % come and go only with their map version', TG_TABLE_NAME
            USING ERRCODE = 'integrity_constraint_violation', CONSTRAINT = 'immutable';
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER added AFTER INSERT ON rmstore.cells REFERENCING NEW TABLE AS changed
    EXECUTE FUNCTION rmstore.check_bulk_rows();
CREATE TRIGGER added AFTER INSERT ON rmstore.atoms REFERENCING NEW TABLE AS changed
    EXECUTE FUNCTION rmstore.check_bulk_rows();
CREATE TRIGGER removed AFTER DELETE ON rmstore.cells REFERENCING OLD TABLE AS changed
    EXECUTE FUNCTION rmstore.check_bulk_rows();
CREATE TRIGGER removed AFTER DELETE ON rmstore.atoms REFERENCING OLD TABLE AS changed
    EXECUTE FUNCTION rmstore.check_bulk_rows();
CREATE TRIGGER removed AFTER DELETE ON rmstore.map_arrays REFERENCING OLD TABLE AS changed
    EXECUTE FUNCTION rmstore.check_bulk_rows();

-- Listeners hear the station's name once the activation has committed.
CREATE FUNCTION rmstore.announce_activation() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('rmstore_activations', name) FROM rmstore.stations WHERE id = NEW.station_id;
    RETURN NULL;
END $$;

CREATE TRIGGER announce AFTER INSERT ON rmstore.activations FOR EACH ROW
    EXECUTE FUNCTION rmstore.announce_activation();

CREATE VIEW rmstore.live_activations AS
    SELECT latest.* FROM rmstore.stations AS s, LATERAL (
        SELECT * FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
    ) AS latest;
COMMENT ON VIEW rmstore.live_activations IS 'The one live activation of each station that has any.';

CREATE TABLE rmstore.fixes_default PARTITION OF rmstore.fixes DEFAULT;

-- Makes the partition of a moment's UTC month and moves in the fixes that waited for it. Rather
-- than fail a writer, or keep it queued behind a long query, it gives up and returns false.
CREATE FUNCTION rmstore.add_fix_partition(moment timestamptz) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET lock_timeout = '200ms' AS $$
DECLARE
    since timestamptz := date_trunc('month', moment);
    until timestamptz := since + interval '1 month';
    part text := 'rmstore.fixes_' || to_char(since, 'YYYY_MM');
BEGIN
    IF to_regclass(part) IS NOT NULL THEN
        RETURN true;
    END IF;
    -- On the parent too: a writer that had already chosen the default partition would fail.
    LOCK TABLE ONLY rmstore.fixes, rmstore.fixes_default IN ACCESS EXCLUSIVE MODE;
    EXECUTE format(
        'CREATE TABLE %s (LIKE rmstore.fixes INCLUDING CONSTRAINTS INCLUDING STORAGE)', part);
    EXECUTE format(
        'WITH moved AS (
            DELETE FROM rmstore.fixes_default WHERE located_at >= $1 AND located_at < $2 RETURNING *
        ) INSERT INTO %s SELECT * FROM moved', part) USING since, until;
    EXECUTE format(
        'ALTER TABLE rmstore.fixes ATTACH PARTITION %s FOR VALUES FROM (%L) TO (%L)',
        part, since, until);
    RETURN true;
EXCEPTION
    WHEN duplicate_table THEN RETURN true;
    WHEN OTHERS THEN
        RAISE WARNING 'cannot add % yet: %', part, SQLERRM;
        RETURN false;
END $$;

-- Drops the months that ended by the cutoff, and returns how many fixes they held.
CREATE FUNCTION rmstore.drop_fix_partitions(cutoff timestamptz) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET lock_timeout = '500ms' AS $$
DECLARE
    parts text[];
    part text;
    held bigint;
    dropped bigint := 0;
BEGIN
    SELECT coalesce(array_agg('rmstore.' || c.relname), '{}') INTO parts
    FROM pg_inherits AS i JOIN pg_class AS c ON c.oid = i.inhrelid
    WHERE i.inhparent = 'rmstore.fixes'::regclass
        AND c.relname ~ '^fixes_\d{4}_\d{2}$'
        AND c.relname < 'fixes_' || to_char(cutoff, 'YYYY_MM');
    -- Count first: dropping locks the whole log until the transaction ends.
    FOREACH part IN ARRAY parts LOOP
        EXECUTE format('SELECT count(*) FROM %s', part) INTO held;
        dropped := dropped + held;
    END LOOP;
    FOREACH part IN ARRAY parts LOOP
        EXECUTE format('DROP TABLE %s', part);
    END LOOP;
    RETURN dropped;
END $$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA rmstore FROM PUBLIC;
