-- The log says why a fix is invalid or unbounded. An infinite circle holds every position and so
-- proves nothing: such a fix is neither covered nor missed, and counts towards no coverage.

ALTER TABLE rmstore.fixes ADD reason text;
COMMENT ON COLUMN rmstore.fixes.reason IS 'Why the fix is invalid, or why its radius is infinite.';

CREATE OR REPLACE VIEW analytics.fixes AS
SELECT
    f.fix_id, f.located_at, f.captured_at, sc.name AS scene, s.name AS station, v.version,
    f.method, f.device, f.x_m, f.y_m, f.radius_m, f.alpha, f.status, f.basis,
    f.latitude_deg, f.longitude_deg, f.cell, f.score, f.snr_db, f.snapshots, f.synchronized,
    f.latency_s, f.calibration_id, f.observation IS NOT NULL AS has_observation,
    f.true_x_m, f.true_y_m, miss.error_m, miss.error_m <= nullif(f.radius_m, 'Infinity') AS covered,
    f.reason
FROM rmstore.fixes AS f
JOIN rmstore.map_versions AS v ON v.id = f.map_version_id
JOIN rmstore.stations AS s ON s.id = f.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
CROSS JOIN LATERAL (
    SELECT point(f.x_m, f.y_m) <-> point(f.true_x_m, f.true_y_m) AS error_m
) AS miss;
COMMENT ON COLUMN analytics.fixes.reason IS
    'Why the fix is invalid, or why its radius is infinite.';
COMMENT ON COLUMN analytics.fixes.covered IS
    'Whether the circle holds the true position; NULL without one, or if the radius is infinite.';

CREATE OR REPLACE VIEW analytics.daily_accuracy AS
SELECT
    sc.name AS scene, s.name AS station, v.version, summed.method, calendar.day, summed.fixes,
    summed.flagged, summed.radius_m, summed.labelled, summed.median_m, summed.p90_m,
    summed.coverage, summed.promised_coverage, summed.unbounded
FROM rmstore.stations AS s
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
CROSS JOIN LATERAL (
    SELECT
        (min(located_at) AT TIME ZONE 'UTC')::date AS first_day,
        (max(located_at) AT TIME ZONE 'UTC')::date AS last_day
    FROM rmstore.fixes WHERE station_id = s.id
) AS span
CROSS JOIN LATERAL (
    SELECT span.first_day + generate_series(0, span.last_day - span.first_day) AS day
) AS calendar
CROSS JOIN LATERAL (
    SELECT
        map_version_id, method, count(*) AS fixes,
        avg((status <> 'ok')::integer::float8) AS flagged,
        percentile_disc(0.5) WITHIN GROUP (ORDER BY radius_m) AS radius_m,
        count(error_m) AS labelled,
        percentile_cont(0.5) WITHIN GROUP (ORDER BY error_m) AS median_m,
        percentile_cont(0.9) WITHIN GROUP (ORDER BY error_m) AS p90_m,
        avg(covered::integer::float8) AS coverage,
        avg(1 - alpha) FILTER (WHERE covered IS NOT NULL) AS promised_coverage,
        count(*) FILTER (WHERE radius_m = 'Infinity') AS unbounded
    FROM rmstore.fixes,
        LATERAL (SELECT point(x_m, y_m) <-> point(true_x_m, true_y_m) AS error_m) AS miss,
        LATERAL (SELECT error_m <= nullif(radius_m, 'Infinity') AS covered) AS circle
    WHERE station_id = s.id
        AND located_at >= calendar.day::timestamp AT TIME ZONE 'UTC'
        AND located_at < (calendar.day + 1)::timestamp AT TIME ZONE 'UTC'
    GROUP BY map_version_id, method
) AS summed
JOIN rmstore.map_versions AS v ON v.id = summed.map_version_id;
COMMENT ON COLUMN analytics.daily_accuracy.unbounded IS 'Number of fixes with an infinite radius.';
COMMENT ON COLUMN analytics.daily_accuracy.coverage IS
    'Of the labelled fixes with a finite radius, the share whose circle holds the true position.';
COMMENT ON COLUMN analytics.daily_accuracy.promised_coverage IS
    'Mean of 1 - alpha over the labelled fixes with a finite radius.';

CREATE OR REPLACE VIEW analytics.replayed_fixes AS
SELECT
    r.replay_id, f.fix_id, f.located_at, f.scene, f.station, v.version,
    r.method, r.x_m, r.y_m, r.radius_m, f.alpha, r.status,
    miss.error_m, miss.error_m <= nullif(r.radius_m, 'Infinity') AS covered,
    point(r.x_m, r.y_m) <-> point(f.x_m, f.y_m) AS moved_m,
    f.version AS original_version, f.method AS original_method, f.radius_m AS original_radius_m,
    f.status AS original_status, f.error_m AS original_error_m, f.covered AS original_covered
FROM rmstore.replayed_fixes AS r
JOIN rmstore.replays AS replay ON replay.id = r.replay_id
JOIN rmstore.map_versions AS v ON v.id = replay.map_version_id
JOIN analytics.fixes AS f ON f.fix_id = r.fix_id AND f.located_at = r.located_at
CROSS JOIN LATERAL (
    SELECT point(r.x_m, r.y_m) <-> point(f.true_x_m, f.true_y_m) AS error_m
) AS miss;
COMMENT ON COLUMN analytics.replayed_fixes.covered IS
    'Whether the circle holds the true position; NULL without one, or if the radius is infinite.';
