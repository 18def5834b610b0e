-- Comments on the views' columns. The most specific source wins: a line below for that view, then
-- the same column of the tables that the view presents, then a line below for any view.

DO $$
DECLARE
    target record;
BEGIN
    FOR target IN
        WITH written (view_name, column_name, comment) AS (VALUES
            (NULL, 'scene', 'The coordinate frame that the station shares with others.'),
            (NULL, 'station', 'The base station''s name.'),
            (NULL, 'version', 'The map version, counted per station from 1.'),
            (NULL, 'method', 'The localizer that answered.'),
            (NULL, 'versions', 'Number of map versions, pruned ones included.'),
            (NULL, 'live_version', 'The version that answers; NULL before the first promotion.'),
            (NULL, 'live_since', 'When the last promotion or rollback took effect.'),
            (NULL, 'is_live', 'Whether it answers for its station now.'),
            (NULL, 'is_trained', 'Whether it has a calibrated model.'),
            (NULL, 'calibration_id', 'Joins analytics.fixes to analytics.models.'),
            (NULL, 'live_from', 'When it became live.'),
            (NULL, 'live_until', 'When it was replaced; NULL while it is live.'),
            (NULL, 'has_observation', 'Whether the observation was kept for replay.'),
            (NULL, 'error_m', 'Distance to the true position; NULL without one.'),
            (NULL, 'covered', 'Whether the circle holds the true position; NULL without one.'),
            (NULL, 'day', 'The UTC day of located_at.'),
            (NULL, 'fixes', 'Number of fixes.'),
            (NULL, 'flagged', 'Share of fixes whose status is not ok.'),
            (NULL, 'radius_m', 'Median radius.'),
            (NULL, 'labelled', 'Number of fixes with an estimate and a true position.'),
            (NULL, 'median_m', 'Median error of the labelled fixes.'),
            (NULL, 'p90_m', '90th percentile of the error of the labelled fixes.'),
            (NULL, 'coverage', 'Share of labelled fixes whose circle holds the truth.'),
            (NULL, 'promised_coverage', 'Mean of 1 - alpha over the labelled fixes.'),
            (NULL, 'tile_x_m', 'Centre of the 10 m tile.'),
            (NULL, 'tile_y_m', 'Centre of the 10 m tile.'),
            (NULL, 'earlier_fixes', 'Number of fixes in the 28 days before the last 7.'),
            (NULL, 'earlier_radius_m', 'Median radius in those 28 days.'),
            (NULL, 'earlier_flagged', 'Flagged share in those 28 days.'),
            (NULL, 'is_drifting', 'Radius up by half or flagged share up by 0.1, on 100 fixes '
                'each side; or coverage 3 standard errors below the promise, on 30.'),
            (NULL, 'moved_m', 'Distance between the replayed and the original estimate.'),
            (NULL, 'original_version', 'The version that answered at the time.'),
            (NULL, 'original_radius_m', 'The radius answered at the time.'),
            (NULL, 'original_status', 'The status answered at the time.'),
            (NULL, 'original_error_m', 'The error of the original fix.'),
            (NULL, 'original_method', 'The localizer that answered at the time.'),
            (NULL, 'original_covered', 'Whether the original circle holds the true position.'),
            (NULL, 'original_flagged', 'Flagged share of the original fixes.'),
            (NULL, 'original_median_m', 'Median error of the labelled original fixes.'),
            (NULL, 'original_p90_m', '90th percentile of their error.'),
            (NULL, 'original_coverage', 'Share of labelled originals whose circle holds the truth.'),
            ('replayed_fixes', 'alpha', 'The miss rate that both radii were asked for.'),
            ('replays', 'replay_id', 'Joins to analytics.replayed_fixes.'),
            ('replays', 'moved_m', 'Median distance between replayed and original estimates.'),
            ('replays', 'original_radius_m', 'Median radius of the original fixes.'),
            ('fixes', 'fix_id', 'Names the fix across all stations.'),
            ('fixes', 'calibration_id', 'Joins to analytics.models.')
        ), presented (view_name, tables) AS (VALUES
            ('stations', '{scenes}'::text[]),
            ('map_versions', '{map_versions}'),
            ('cells', '{cells}'),
            ('atoms', '{atoms}'),
            ('models', '{calibrations, models}'),
            ('history', '{activations}'),
            ('evaluations', '{evaluation_results, evaluations}'),
            ('fixes', '{fixes}'),
            ('replayed_fixes', '{replayed_fixes}')
        )
        SELECT v.relname, a.attname, coalesce(
            (SELECT comment FROM written WHERE view_name = v.relname AND column_name = a.attname),
            (
                SELECT col_description(same.attrelid, same.attnum)
                FROM presented, unnest(tables) WITH ORDINALITY AS t (name, place), pg_attribute same
                WHERE view_name = v.relname AND same.attname = a.attname
                    AND same.attrelid = to_regclass('rmstore.' || t.name)
                ORDER BY place LIMIT 1
            ),
            (SELECT comment FROM written WHERE view_name IS NULL AND column_name = a.attname)
        ) AS comment
        FROM pg_class AS v JOIN pg_attribute AS a ON a.attrelid = v.oid
        WHERE v.relnamespace = 'analytics'::regnamespace AND a.attnum > 0
    LOOP
        EXECUTE format(
            'COMMENT ON COLUMN analytics.%I.%I IS %L',
            target.relname, target.attname, target.comment);
    END LOOP;
END $$;
