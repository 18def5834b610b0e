-- What analysts see of the fix log.

CREATE VIEW analytics.fixes AS
SELECT
    f.fix_id, f.located_at, f.captured_at, sc.name AS scene, s.name AS station, v.version,
    f.method, f.device, f.x_m, f.y_m, f.radius_m, f.alpha, f.status, f.basis,
    f.latitude_deg, f.longitude_deg, f.cell, f.score, f.snr_db, f.snapshots, f.synchronized,
    f.latency_s, f.calibration_id, f.observation IS NOT NULL AS has_observation,
    f.true_x_m, f.true_y_m, miss.error_m, miss.error_m <= f.radius_m AS covered
FROM rmstore.fixes AS f
JOIN rmstore.map_versions AS v ON v.id = f.map_version_id
JOIN rmstore.stations AS s ON s.id = f.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
CROSS JOIN LATERAL (
    SELECT point(f.x_m, f.y_m) <-> point(f.true_x_m, f.true_y_m) AS error_m
) AS miss;
COMMENT ON VIEW analytics.fixes IS
    'One row per answered fix. A condition on located_at reads only the months it names.';

-- Each station and day is summed on its own, so that a filter on either reads only those fixes.
CREATE VIEW analytics.daily_accuracy AS
SELECT
    sc.name AS scene, s.name AS station, v.version, summed.method, calendar.day, summed.fixes,
    summed.flagged, summed.radius_m, summed.labelled, summed.median_m, summed.p90_m,
    summed.coverage, summed.promised_coverage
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
        avg((error_m <= radius_m)::integer::float8) AS coverage,
        avg(1 - alpha) FILTER (WHERE error_m IS NOT NULL) AS promised_coverage
    FROM rmstore.fixes,
        LATERAL (SELECT point(x_m, y_m) <-> point(true_x_m, true_y_m) AS error_m) AS miss
    WHERE station_id = s.id
        AND located_at >= calendar.day::timestamp AT TIME ZONE 'UTC'
        AND located_at < (calendar.day + 1)::timestamp AT TIME ZONE 'UTC'
    GROUP BY map_version_id, method
) AS summed
JOIN rmstore.map_versions AS v ON v.id = summed.map_version_id;
COMMENT ON VIEW analytics.daily_accuracy IS
    'Traffic, error and coverage per station, version, method and UTC day.';

CREATE VIEW analytics.tile_accuracy AS
SELECT
    scene, station, version,
    floor(coalesce(true_x_m, x_m) / 10) * 10 + 5 AS tile_x_m,
    floor(coalesce(true_y_m, y_m) / 10) * 10 + 5 AS tile_y_m,
    count(*) AS fixes,
    avg((status <> 'ok')::integer::float8) AS flagged,
    percentile_disc(0.5) WITHIN GROUP (ORDER BY radius_m) AS radius_m,
    count(error_m) AS labelled,
    percentile_cont(0.5) WITHIN GROUP (ORDER BY error_m) AS median_m,
    percentile_cont(0.9) WITHIN GROUP (ORDER BY error_m) AS p90_m,
    avg(covered::integer::float8) AS coverage
FROM analytics.fixes
WHERE status <> 'invalid' AND located_at >= now() - interval '30 days'
GROUP BY scene, station, version, tile_x_m, tile_y_m;
COMMENT ON VIEW analytics.tile_accuracy IS
    'Where fixes are bad: the last 30 days in 10 m tiles, by true position where there is one.';

CREATE VIEW analytics.drift AS
SELECT
    *,
    coalesce(
        least(fixes, earlier_fixes) >= 100
            AND (radius_m > 1.5 * earlier_radius_m OR flagged > earlier_flagged + 0.1)
        OR labelled >= 30 AND coverage < promised_coverage
            - 3 * sqrt(promised_coverage * (1 - promised_coverage) / nullif(labelled, 0)),
        false
    ) AS is_drifting
FROM (
    SELECT
        scene, station,
        count(*) FILTER (WHERE recent) AS fixes,
        count(*) FILTER (WHERE NOT recent) AS earlier_fixes,
        percentile_disc(0.5) WITHIN GROUP (ORDER BY radius_m) FILTER (WHERE recent) AS radius_m,
        percentile_disc(0.5) WITHIN GROUP (ORDER BY radius_m) FILTER (WHERE NOT recent)
            AS earlier_radius_m,
        avg((status <> 'ok')::integer::float8) FILTER (WHERE recent) AS flagged,
        avg((status <> 'ok')::integer::float8) FILTER (WHERE NOT recent) AS earlier_flagged,
        count(error_m) FILTER (WHERE recent) AS labelled,
        avg(covered::integer::float8) FILTER (WHERE recent) AS coverage,
        avg(1 - alpha) FILTER (WHERE recent AND error_m IS NOT NULL) AS promised_coverage
    FROM analytics.fixes, LATERAL (SELECT located_at >= now() - interval '7 days' AS recent) AS age
    WHERE located_at >= now() - interval '35 days'
    GROUP BY scene, station
) AS compared;
COMMENT ON VIEW analytics.drift IS 'Each station''s last 7 days beside the 28 days before them.';

CREATE VIEW analytics.replayed_fixes AS
SELECT
    r.replay_id, f.fix_id, f.located_at, f.scene, f.station, v.version,
    r.method, r.x_m, r.y_m, r.radius_m, f.alpha, r.status,
    miss.error_m, miss.error_m <= r.radius_m AS covered,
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
COMMENT ON VIEW analytics.replayed_fixes IS 'Each replayed fix beside its original.';

CREATE VIEW analytics.replays AS
SELECT
    replay_id, scene, station, version, original_version, count(*) AS fixes,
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
FROM analytics.replayed_fixes
GROUP BY replay_id, scene, station, version, original_version;
COMMENT ON VIEW analytics.replays IS
    'Each replay beside each version that answered at the time, on the same observations.';
