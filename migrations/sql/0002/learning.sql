-- Versions that were learned from a drive test. Their trust and the positions that they learned
-- from are three more arrays in map_arrays.

CREATE TABLE rmstore.learnings (
    map_version_id INTEGER NOT NULL,
    station_id INTEGER NOT NULL,
    parent_id INTEGER NOT NULL,
    positions INTEGER NOT NULL,
    captures INTEGER NOT NULL,
    position_sigma_m DOUBLE PRECISION NOT NULL,
    before_m REAL[] NOT NULL,
    after_m REAL[] NOT NULL,
    CONSTRAINT learnings_pkey PRIMARY KEY (map_version_id),
    CONSTRAINT learnings_map_version_id_station_id_fkey FOREIGN KEY (map_version_id, station_id)
        REFERENCES rmstore.map_versions (id, station_id),
    CONSTRAINT learnings_parent_id_station_id_fkey FOREIGN KEY (parent_id, station_id)
        REFERENCES rmstore.map_versions (id, station_id),
    CONSTRAINT learnings_paired CHECK (cardinality(before_m) = cardinality(after_m)),
    CONSTRAINT learnings_after_parent CHECK (parent_id < map_version_id)
);
COMMENT ON TABLE rmstore.learnings IS 'How a version was made from another one and a drive test.';
COMMENT ON COLUMN rmstore.learnings.map_version_id IS 'The learned version.';
COMMENT ON COLUMN rmstore.learnings.station_id IS 'The station of both versions.';
COMMENT ON COLUMN rmstore.learnings.parent_id IS 'The version that it was learned from.';
COMMENT ON COLUMN rmstore.learnings.positions IS
    'Number of positions that it and its parents learned from.';
COMMENT ON COLUMN rmstore.learnings.captures IS
    'Number of captures that were heard and learned from.';
COMMENT ON COLUMN rmstore.learnings.position_sigma_m IS
    'The stated error of their labels, along each axis.';
COMMENT ON COLUMN rmstore.learnings.before_m IS
    'Errors of held-out captures on the calibrated parent.';
COMMENT ON COLUMN rmstore.learnings.after_m IS
    'Errors of the same captures on the learned version.';

CREATE TRIGGER immutable BEFORE UPDATE OR DELETE OR TRUNCATE ON rmstore.learnings
    EXECUTE FUNCTION rmstore.refuse_change();

-- It gains the parent, and leaves out removed stations.
CREATE OR REPLACE VIEW analytics.map_versions AS
SELECT
    sc.name AS scene, s.name AS station, v.version, v.cells, v.atoms, v.rays,
    coalesce(v.id = (
        SELECT map_version_id FROM rmstore.activations
        WHERE station_id = s.id ORDER BY step DESC LIMIT 1
    ), false) AS is_live,
    v.pruned_at IS NULL AND EXISTS (SELECT FROM rmstore.calibrations WHERE map_version_id = v.id)
        AS is_trained,
    v.boresight_deg, v.station_x_m, v.station_y_m, v.station_z_m, v.carrier_hz, v.settings,
    v.source_name, v.source_format, v.source_sha256, v.note, v.created_at, v.created_by, v.pruned_at,
    (
        SELECT parent.version FROM rmstore.learnings AS l
        JOIN rmstore.map_versions AS parent ON parent.id = l.parent_id WHERE l.map_version_id = v.id
    ) AS parent_version
FROM rmstore.map_versions AS v
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
WHERE s.removed_at IS NULL;
COMMENT ON COLUMN analytics.map_versions.parent_version IS
    'The version that it was learned from; NULL for a survey.';

CREATE VIEW analytics.learned_versions AS
SELECT
    sc.name AS scene, s.name AS station, v.version, parent.version AS parent_version,
    l.captures, l.position_sigma_m, held_out.*, v.created_at
FROM rmstore.learnings AS l
JOIN rmstore.map_versions AS v ON v.id = l.map_version_id
JOIN rmstore.map_versions AS parent ON parent.id = l.parent_id
JOIN rmstore.stations AS s ON s.id = l.station_id AND s.removed_at IS NULL
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
CROSS JOIN LATERAL (
    SELECT
        count(*)::integer AS held_out,
        percentile_cont(0.5) WITHIN GROUP (ORDER BY e.before_m) AS before_median_m,
        percentile_cont(0.9) WITHIN GROUP (ORDER BY e.before_m) AS before_p90_m,
        percentile_cont(0.5) WITHIN GROUP (ORDER BY e.after_m) AS after_median_m,
        percentile_cont(0.9) WITHIN GROUP (ORDER BY e.after_m) AS after_p90_m
    FROM unnest(l.before_m, l.after_m) AS e (before_m, after_m)
) AS held_out;
COMMENT ON VIEW analytics.learned_versions IS
    'One row per version that was learned from a drive test, with its errors before and after.';
COMMENT ON COLUMN analytics.learned_versions.scene IS 'The station''s scene.';
COMMENT ON COLUMN analytics.learned_versions.station IS 'The base station''s name.';
COMMENT ON COLUMN analytics.learned_versions.version IS 'The learned version.';
COMMENT ON COLUMN analytics.learned_versions.parent_version IS
    'The version that it was learned from.';
COMMENT ON COLUMN analytics.learned_versions.captures IS
    'Number of captures that were heard and learned from.';
COMMENT ON COLUMN analytics.learned_versions.position_sigma_m IS
    'The stated error of their labels, along each axis.';
COMMENT ON COLUMN analytics.learned_versions.held_out IS
    'Number of heard captures that learning never saw. The errors are theirs.';
COMMENT ON COLUMN analytics.learned_versions.before_median_m IS
    'Median error on the parent, once that is calibrated.';
COMMENT ON COLUMN analytics.learned_versions.before_p90_m IS '90th percentile of the same errors.';
COMMENT ON COLUMN analytics.learned_versions.after_median_m IS
    'Median error on the learned version.';
COMMENT ON COLUMN analytics.learned_versions.after_p90_m IS '90th percentile of the same errors.';
COMMENT ON COLUMN analytics.learned_versions.created_at IS 'When it was stored.';
