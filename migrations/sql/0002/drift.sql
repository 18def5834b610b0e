-- A station also drifts if many of its fixes are flagged, whatever its past. The view says why.

CREATE OR REPLACE VIEW analytics.drift AS
SELECT
    scene, station, fixes, earlier_fixes, radius_m, earlier_radius_m, flagged, earlier_flagged,
    labelled, coverage, promised_coverage, reason IS NOT NULL AS is_drifting, reason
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
        count(covered) FILTER (WHERE recent) AS checked_circles,
        avg(covered::integer::float8) FILTER (WHERE recent) AS coverage,
        avg(1 - alpha) FILTER (WHERE recent AND covered IS NOT NULL) AS promised_coverage
    FROM analytics.fixes, LATERAL (SELECT located_at >= now() - interval '7 days' AS recent) AS age
    WHERE located_at >= now() - interval '35 days'
        AND station IN (SELECT name FROM rmstore.stations WHERE removed_at IS NULL)
    GROUP BY scene, station
) AS compared
CROSS JOIN LATERAL (
    SELECT CASE
        -- Calibration lets about 2 % of sound fixes be flagged, so a quarter is never chance.
        WHEN fixes >= 100 AND flagged > 0.25 THEN
            format('%s %% of fixes are flagged', round(100 * flagged))
        WHEN least(fixes, earlier_fixes) >= 100 AND flagged > earlier_flagged + 0.1 THEN
            format(
                'the flagged share rose from %s %% to %s %%',
                round(100 * earlier_flagged), round(100 * flagged))
        WHEN fixes >= 100 AND radius_m = 'Infinity' THEN 'most radii are infinite'
        WHEN least(fixes, earlier_fixes) >= 100 AND radius_m > 1.5 * earlier_radius_m THEN
            format(
                'the median radius grew from %s m to %s m',
                round(earlier_radius_m::numeric, 1), round(radius_m::numeric, 1))
        -- A calibration is a sample too, so sound circles may miss a little more than promised.
        WHEN checked_circles >= 30 AND 1 - coverage > 1.5 * (1 - promised_coverage)
            AND coverage < promised_coverage
            - 3 * sqrt(promised_coverage * (1 - promised_coverage) / nullif(checked_circles, 0)) THEN
            format(
                '%s %% of circles hold the true position, and %s %% should',
                round(100 * coverage), round(100 * promised_coverage))
    END AS reason
) AS verdict;

COMMENT ON COLUMN analytics.drift.is_drifting IS
    'True if, of at least 100 recent fixes, over a quarter are flagged or most radii are infinite; '
    'if the median radius grew by half or the flagged share by 0.1, on 100 fixes in each period; '
    'or if at least 30 finite circles miss 1.5 times as often as promised, and their coverage is '
    '3 standard errors below the promise.';
COMMENT ON COLUMN analytics.drift.reason IS 'Why the station is drifting; NULL if it is not.';
