-- An evaluation's condition includes its clock, and its results include the Cramér-Rao bound.

ALTER TABLE rmstore.evaluation_results
    ADD COLUMN clock_sigma_s DOUBLE PRECISION NOT NULL DEFAULT '0',
    ADD COLUMN bound_m DOUBLE PRECISION,
    ADD COLUMN bound_p90_m DOUBLE PRECISION,
    DROP CONSTRAINT evaluation_results_pkey,
    ADD CONSTRAINT evaluation_results_pkey
        PRIMARY KEY (evaluation_id, method, snr_db, snapshots, synchronized, clock_sigma_s);
COMMENT ON COLUMN rmstore.evaluation_results.clock_sigma_s IS
    'The condition''s clock error; 0 for the sounder''s own.';
COMMENT ON COLUMN rmstore.evaluation_results.bound_m IS
    'Median over the queries of the Cramér-Rao bound on RMS error; may be infinite or NULL.';
COMMENT ON COLUMN rmstore.evaluation_results.bound_p90_m IS '90th percentile of the same bounds.';

CREATE OR REPLACE VIEW analytics.evaluations AS
SELECT
    e.id AS evaluation_id, sc.name AS scene, s.name AS station, v.version,
    e.created_at, e.created_by, e.source, e.captures_name, e.sounder, e.seed, e.alpha,
    e.map_cells, e.baseline,
    r.method, r.snr_db, r.snapshots, r.synchronized, r.queries, r.median_m, r.p90_m, r.hit_rate,
    r.coverage, r.radius_m, r.flagged, r.time_per_fix_s,
    r.median_gain_m, r.median_gain_low_m, r.median_gain_high_m,
    r.p90_gain_m, r.p90_gain_low_m, r.p90_gain_high_m,
    r.clock_sigma_s, r.bound_m, r.bound_p90_m
FROM rmstore.evaluation_results AS r
JOIN rmstore.evaluations AS e ON e.id = r.evaluation_id
JOIN rmstore.map_versions AS v ON v.id = e.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;

COMMENT ON COLUMN analytics.evaluations.clock_sigma_s IS
    'The condition''s clock error; 0 for the sounder''s own.';
COMMENT ON COLUMN analytics.evaluations.bound_m IS
    'Median over the queries of the Cramér-Rao bound on RMS error; may be infinite or NULL.';
COMMENT ON COLUMN analytics.evaluations.bound_p90_m IS '90th percentile of the same bounds.';
