-- Replays of fused and tracked fixes.

CREATE TABLE rmstore.scene_replays (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    key TEXT NOT NULL,
    scene_id INTEGER NOT NULL,
    map_version_ids INTEGER[] NOT NULL,
    calibration_ids INTEGER[] NOT NULL,
    scene_calibration_id INTEGER,
    since TIMESTAMP WITH TIME ZONE,
    until TIMESTAMP WITH TIME ZONE,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT scene_replays_pkey PRIMARY KEY (id),
    CONSTRAINT scene_replays_key_key UNIQUE (key),
    CONSTRAINT scene_replays_scene_id_fkey FOREIGN KEY(scene_id) REFERENCES rmstore.scenes (id)
);
COMMENT ON TABLE rmstore.scene_replays IS
    'One request to fuse and track a scene''s kept captures again.';
COMMENT ON COLUMN rmstore.scene_replays.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.scene_replays.key IS 'Digest of what was asked, so that a rerun resumes.';
COMMENT ON COLUMN rmstore.scene_replays.scene_id IS 'The scene whose fixes it works out again.';
COMMENT ON COLUMN rmstore.scene_replays.map_version_ids IS
    'The maps that it uses, one per station.';
COMMENT ON COLUMN rmstore.scene_replays.calibration_ids IS
    'The calibrations, and so models, it uses.';
COMMENT ON COLUMN rmstore.scene_replays.scene_calibration_id IS
    'The calibration that gives its radii, if any.';
COMMENT ON COLUMN rmstore.scene_replays.since IS 'Fixes logged from this time on.';
COMMENT ON COLUMN rmstore.scene_replays.until IS 'Fixes logged before this time.';
COMMENT ON COLUMN rmstore.scene_replays.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.scene_replays.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.replayed_scene_fixes (
    fix_id BIGINT NOT NULL,
    replay_id INTEGER NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    x_m DOUBLE PRECISION,
    y_m DOUBLE PRECISION,
    radius_m DOUBLE PRECISION,
    status TEXT NOT NULL,
    CONSTRAINT replayed_scene_fixes_pkey PRIMARY KEY (fix_id, replay_id),
    CONSTRAINT replayed_scene_fixes_status CHECK (status IN ('ok', 'no_signal', 'off_map', 'invalid')),
    CONSTRAINT replayed_scene_fixes_replay_id_fkey FOREIGN KEY(replay_id) REFERENCES rmstore.scene_replays (id)
);
CREATE INDEX replayed_scene_fixes_located_at_idx ON rmstore.replayed_scene_fixes (located_at);
CREATE INDEX replayed_scene_fixes_replay_id_idx ON rmstore.replayed_scene_fixes (replay_id);
COMMENT ON TABLE rmstore.replayed_scene_fixes IS
    'A replay''s fused or tracked fix. It is deleted with the original fix.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.fix_id IS 'The original fix.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.replay_id IS 'The replay it is part of.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.located_at IS 'The original fix''s time.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.x_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.y_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.radius_m IS
    'Radius at the original''s alpha; NULL if invalid.';
COMMENT ON COLUMN rmstore.replayed_scene_fixes.status IS 'ok, no_signal, off_map or invalid.';

CREATE VIEW analytics.replayed_scene_fixes AS
SELECT
    r.replay_id, f.fix_id, f.located_at, f.scene, f.kind, r.x_m, r.y_m, r.radius_m, f.alpha,
    r.status, miss.error_m, miss.error_m <= nullif(r.radius_m, 'Infinity') AS covered,
    point(r.x_m, r.y_m) <-> point(f.x_m, f.y_m) AS moved_m,
    f.radius_m AS original_radius_m, f.status AS original_status, f.error_m AS original_error_m,
    f.covered AS original_covered
FROM rmstore.replayed_scene_fixes AS r
JOIN analytics.scene_fixes AS f ON f.fix_id = r.fix_id AND f.located_at = r.located_at
CROSS JOIN LATERAL (
    SELECT point(r.x_m, r.y_m) <-> point(f.true_x_m, f.true_y_m) AS error_m
) AS miss;
COMMENT ON VIEW analytics.replayed_scene_fixes IS
    'Each replayed fused or tracked fix beside its original.';

CREATE VIEW analytics.scene_replays AS
SELECT
    replay_id, scene,
    ARRAY(
        SELECT s.name || '@' || v.version
        FROM rmstore.scene_replays AS replay
        JOIN rmstore.map_versions AS v ON v.id = ANY(replay.map_version_ids)
        JOIN rmstore.stations AS s ON s.id = v.station_id
        WHERE replay.id = replay_id ORDER BY s.name
    ) AS versions,
    kind, count(*) AS fixes,
    percentile_cont(0.5) WITHIN GROUP (ORDER BY moved_m) AS moved_m,
    percentile_disc(0.5) WITHIN GROUP (ORDER BY radius_m) AS radius_m,
    percentile_disc(0.5) WITHIN GROUP (ORDER BY original_radius_m) AS original_radius_m,
    avg((status <> 'ok')::integer::float8) AS flagged,
    avg((original_status <> 'ok')::integer::float8) AS original_flagged,
    count(error_m) AS labelled,
    percentile_cont(0.5) WITHIN GROUP (ORDER BY error_m) AS median_m,
    percentile_cont(0.5) WITHIN GROUP (ORDER BY original_error_m) AS original_median_m,
    percentile_cont(0.9) WITHIN GROUP (ORDER BY error_m) AS p90_m,
    percentile_cont(0.9) WITHIN GROUP (ORDER BY original_error_m) AS original_p90_m,
    avg(covered::integer::float8) AS coverage,
    avg(original_covered::integer::float8) AS original_coverage
FROM analytics.replayed_scene_fixes
GROUP BY replay_id, scene, kind;
COMMENT ON VIEW analytics.scene_replays IS
    'Each replay of a scene beside the fixes that were answered at the time, by kind of fix.';
COMMENT ON COLUMN analytics.scene_replays.versions IS 'The versions that the replay used.';
COMMENT ON COLUMN analytics.scene_replays.kind IS 'fused, tracked or smoothed.';
COMMENT ON COLUMN analytics.replayed_scene_fixes.kind IS 'fused, tracked or smoothed.';

-- Every other column takes its comment from the like view for one station.
DO $$
DECLARE
    target record;
BEGIN
    FOR target IN
        SELECT view_name, a.attname, col_description(same.attrelid, same.attnum) AS comment
        FROM (VALUES
            ('analytics.replayed_scene_fixes', 'analytics.replayed_fixes'),
            ('analytics.scene_replays', 'analytics.replays')
        ) AS sources (view_name, source)
        JOIN pg_attribute AS a ON a.attrelid = view_name::regclass
        JOIN pg_attribute AS same ON same.attrelid = source::regclass AND same.attname = a.attname
    LOOP
        EXECUTE format(
            'COMMENT ON COLUMN %s.%I IS %L', target.view_name, target.attname, target.comment);
    END LOOP;
END $$;
