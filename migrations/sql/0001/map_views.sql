-- What analysts see of maps, models and releases.

CREATE VIEW analytics.stations AS
SELECT
    sc.name AS scene, s.name AS station,
    (SELECT count(*)::integer FROM rmstore.map_versions WHERE station_id = s.id) AS versions,
    v.version AS live_version, live.created_at AS live_since,
    sc.crs, sc.origin_latitude_deg, sc.origin_longitude_deg
FROM rmstore.stations AS s
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
LEFT JOIN LATERAL (
    SELECT * FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
) AS live ON true
LEFT JOIN rmstore.map_versions AS v ON v.id = live.map_version_id;
COMMENT ON VIEW analytics.stations IS 'One row per base station.';

CREATE VIEW analytics.map_versions AS
SELECT
    sc.name AS scene, s.name AS station, v.version, v.cells, v.atoms, v.rays,
    coalesce(v.id = (
        SELECT map_version_id FROM rmstore.activations
        WHERE station_id = s.id ORDER BY step DESC LIMIT 1
    ), false) AS is_live,
    v.pruned_at IS NULL AND EXISTS (SELECT FROM rmstore.calibrations WHERE map_version_id = v.id)
        AS is_trained,
    v.boresight_deg, v.station_x_m, v.station_y_m, v.station_z_m, v.carrier_hz, v.settings,
    v.source_name, v.source_format, v.source_sha256, v.note, v.created_at, v.created_by, v.pruned_at
FROM rmstore.map_versions AS v
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.map_versions IS 'One row per radio map, pruned ones included.';

CREATE VIEW analytics.cells AS
SELECT
    sc.name AS scene, s.name AS station, v.version,
    c.cell, c.x_m, c.y_m, c.z_m, c.first_arrival_s, c.gain_db
FROM rmstore.cells AS c
JOIN rmstore.map_versions AS v ON v.id = c.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.cells IS 'One row per surveyed position of each map.';

CREATE VIEW analytics.atoms AS
SELECT sc.name AS scene, s.name AS station, v.version, a.cell, a.atom, a.delay_s, a.u, a.power
FROM rmstore.atoms AS a
JOIN rmstore.map_versions AS v ON v.id = a.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.atoms IS 'One row per merged path of each cell.';

CREATE VIEW analytics.models AS
SELECT
    sc.name AS scene, s.name AS station, v.version, m.method, m.sounder, c.id AS calibration_id,
    c.basis, c.typical_error_m, c.pointing_deg, c.delay_offset_s,
    EXISTS (
        SELECT FROM rmstore.activation_pins WHERE calibration_id = c.id AND activation_id = (
            SELECT id FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
        )
    ) AS is_live,
    c.created_at, c.created_by
FROM rmstore.calibrations AS c
JOIN rmstore.models AS m ON m.id = c.model_id
JOIN rmstore.map_versions AS v ON v.id = c.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.models IS 'One row per calibration of each trained model.';

CREATE VIEW analytics.history AS
SELECT
    sc.name AS scene, s.name AS station, a.step, a.action, v.version,
    a.created_at AS live_from, successor.created_at AS live_until,
    a.created_by, a.forced, a.note, a.evidence
FROM rmstore.activations AS a
LEFT JOIN rmstore.activations AS successor
    ON successor.station_id = a.station_id AND successor.step = a.step + 1
JOIN rmstore.map_versions AS v ON v.id = a.map_version_id
JOIN rmstore.stations AS s ON s.id = a.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.history IS 'What was live when, by whom and why.';

CREATE VIEW analytics.evaluations AS
SELECT
    e.id AS evaluation_id, sc.name AS scene, s.name AS station, v.version,
    e.created_at, e.created_by, e.source, e.captures_name, e.sounder, e.seed, e.alpha,
    e.map_cells, e.baseline,
    r.method, r.snr_db, r.snapshots, r.synchronized, r.queries, r.median_m, r.p90_m, r.hit_rate,
    r.coverage, r.radius_m, r.flagged, r.time_per_fix_s,
    r.median_gain_m, r.median_gain_low_m, r.median_gain_high_m,
    r.p90_gain_m, r.p90_gain_low_m, r.p90_gain_high_m
FROM rmstore.evaluation_results AS r
JOIN rmstore.evaluations AS e ON e.id = r.evaluation_id
JOIN rmstore.map_versions AS v ON v.id = e.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.evaluations IS 'One row per evaluation, method and condition.';
