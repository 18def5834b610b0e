-- The partitions, triggers and views of the tables in scene_tables.sql.

ALTER TABLE rmstore.scene_fix_parts ALTER observation SET STORAGE EXTERNAL;
ALTER TABLE rmstore.beliefs ALTER belief SET STORAGE EXTERNAL;
CREATE TABLE rmstore.scene_fixes_default PARTITION OF rmstore.scene_fixes DEFAULT;
CREATE TABLE rmstore.scene_fix_parts_default PARTITION OF rmstore.scene_fix_parts DEFAULT;

CREATE TRIGGER immutable BEFORE UPDATE OR DELETE ON rmstore.scene_calibrations
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE OR DELETE ON rmstore.scene_calibration_stations
    EXECUTE FUNCTION rmstore.refuse_change();
CREATE TRIGGER immutable BEFORE UPDATE OR DELETE OR TRUNCATE ON rmstore.scene_activations
    EXECUTE FUNCTION rmstore.refuse_change();

-- Adds a month to both tables. If that fails, rows wait in the default partitions.
CREATE FUNCTION rmstore.add_scene_partitions(moment timestamptz) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET lock_timeout = '200ms' AS $$
DECLARE
    since timestamptz := date_trunc('month', moment);
    until timestamptz := since + interval '1 month';
    parent text;
    part text;
BEGIN
    FOREACH parent IN ARRAY ARRAY['rmstore.scene_fixes', 'rmstore.scene_fix_parts'] LOOP
        part := parent || to_char(since, '_YYYY_MM');
        CONTINUE WHEN to_regclass(part) IS NOT NULL;
        EXECUTE format('LOCK TABLE ONLY %1$s, %1$s_default IN ACCESS EXCLUSIVE MODE', parent);
        EXECUTE format(
            'CREATE TABLE %s (LIKE %s INCLUDING CONSTRAINTS INCLUDING STORAGE)', part, parent);
        EXECUTE format(
            'WITH moved AS (
                DELETE FROM %s_default WHERE located_at >= $1 AND located_at < $2 RETURNING *
            ) INSERT INTO %s SELECT * FROM moved', parent, part) USING since, until;
        EXECUTE format(
            'ALTER TABLE %s ATTACH PARTITION %s FOR VALUES FROM (%L) TO (%L)',
            parent, part, since, until);
    END LOOP;
    RETURN true;
EXCEPTION
    WHEN duplicate_table THEN RETURN true;
    WHEN OTHERS THEN
        RAISE WARNING 'cannot add % yet: %', part, SQLERRM;
        RETURN false;
END $$;

-- Drops the months that ended by the cutoff, and returns how many fixes they held.
CREATE FUNCTION rmstore.drop_scene_partitions(cutoff timestamptz) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET lock_timeout = '500ms' AS $$
DECLARE
    months text[];
    month text;
    held bigint;
    dropped bigint := 0;
BEGIN
    SELECT coalesce(array_agg(right(c.relname, 7)), '{}') INTO months
    FROM pg_inherits AS i JOIN pg_class AS c ON c.oid = i.inhrelid
    WHERE i.inhparent = 'rmstore.scene_fixes'::regclass
        AND c.relname ~ '^scene_fixes_\d{4}_\d{2}$'
        AND right(c.relname, 7) < to_char(cutoff, 'YYYY_MM');
    -- Count first: dropping locks the whole log until the transaction ends.
    FOREACH month IN ARRAY months LOOP
        EXECUTE format('SELECT count(*) FROM rmstore.scene_fixes_%s', month) INTO held;
        dropped := dropped + held;
    END LOOP;
    FOREACH month IN ARRAY months LOOP
        EXECUTE format('DROP TABLE rmstore.scene_fixes_%1$s, rmstore.scene_fix_parts_%1$s', month);
    END LOOP;
    RETURN dropped;
END $$;
REVOKE ALL ON FUNCTION rmstore.add_scene_partitions, rmstore.drop_scene_partitions FROM PUBLIC;

CREATE VIEW analytics.scene_fixes AS
SELECT
    f.fix_id, f.located_at, sc.name AS scene, f.kind, f.device, f.time_s, f.is_live,
    f.x_m, f.y_m, f.radius_m, f.alpha, f.status, f.basis, f.latitude_deg, f.longitude_deg,
    f.velocity_x_m_s, f.velocity_y_m_s, f.clock_bias_s, f.track_length, f.scene_calibration_id,
    f.true_x_m, f.true_y_m, miss.error_m, miss.error_m <= nullif(f.radius_m, 'Infinity') AS covered,
    f.reason
FROM rmstore.scene_fixes AS f
JOIN rmstore.scenes AS sc ON sc.id = f.scene_id
CROSS JOIN LATERAL (
    SELECT point(f.x_m, f.y_m) <-> point(f.true_x_m, f.true_y_m) AS error_m
) AS miss;
COMMENT ON VIEW analytics.scene_fixes IS 'Fused and tracked fixes. analytics.fixes has none of them.';

CREATE VIEW analytics.scene_fix_parts AS
SELECT
    p.fix_id, p.located_at, p.place, s.name AS station, v.version, p.calibration_id, p.role,
    p.agreement, p.snr_db, p.observation IS NOT NULL AS has_observation
FROM rmstore.scene_fix_parts AS p
JOIN rmstore.stations AS s ON s.id = p.station_id
JOIN rmstore.map_versions AS v ON v.id = p.map_version_id;
COMMENT ON VIEW analytics.scene_fix_parts IS 'Each station''s part in a fused or tracked fix.';

CREATE VIEW analytics.scene_history AS
SELECT
    sc.name AS scene, a.step, a.action, a.scene_calibration_id, c.basis,
    ARRAY(
        SELECT s.name || '@' || v.version
        FROM rmstore.scene_calibration_stations AS made
        JOIN rmstore.stations AS s ON s.id = made.station_id
        JOIN rmstore.map_versions AS v ON v.id = made.map_version_id
        WHERE made.scene_calibration_id = c.id ORDER BY s.name
    ) AS made_for,
    ARRAY(
        SELECT unnest(calibration_ids) FROM rmstore.scene_calibration_stations
        WHERE scene_calibration_id = c.id ORDER BY 1
    ) AS calibration_ids,
    a.created_at AS live_from,
    lead(a.created_at) OVER (PARTITION BY sc.name ORDER BY a.step) AS live_until,
    a.created_by, a.note
FROM rmstore.scene_activations AS a
JOIN rmstore.scenes AS sc ON sc.id = a.scene_id
JOIN rmstore.scene_calibrations AS c ON c.id = a.scene_calibration_id;
COMMENT ON VIEW analytics.scene_history IS 'Which calibration of a scene was in force when.';

COMMENT ON COLUMN analytics.scene_history.made_for IS 'The versions that it was made for.';
COMMENT ON COLUMN analytics.scene_history.calibration_ids IS
    'The stations'' models that it was made for. Joins to analytics.models.';
COMMENT ON COLUMN analytics.scene_history.basis IS
    'measured if any of its sets is measured, else simulated.';

-- Every other column takes its comment from its table, or else from the like view for one station.
DO $$
DECLARE
    target record;
BEGIN
    FOR target IN
        SELECT DISTINCT ON (view_name, a.attname)
            view_name, a.attname, col_description(same.attrelid, same.attnum) AS comment
        FROM (VALUES
            ('analytics.scene_fixes', 1, 'rmstore.scene_fixes'),
            ('analytics.scene_fixes', 2, 'analytics.fixes'),
            ('analytics.scene_fix_parts', 1, 'rmstore.scene_fix_parts'),
            ('analytics.scene_fix_parts', 2, 'analytics.fixes'),
            ('analytics.scene_history', 1, 'rmstore.scene_activations'),
            ('analytics.scene_history', 2, 'analytics.history')
        ) AS sources (view_name, rank, source)
        JOIN pg_attribute AS a ON a.attrelid = view_name::regclass
        JOIN pg_attribute AS same ON same.attrelid = source::regclass AND same.attname = a.attname
        ORDER BY view_name, a.attname, rank
    LOOP
        EXECUTE format(
            'COMMENT ON COLUMN %s.%I IS %L', target.view_name, target.attname, target.comment);
    END LOOP;
END $$;
