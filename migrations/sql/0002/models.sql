-- Models, calibrations and the view analytics.models.

-- The errors shown are those of one calibration set. rmstore/store/models/reference_error.py
-- chooses it by the same rule, for models that are in memory.
CREATE OR REPLACE VIEW analytics.models AS
SELECT
    sc.name AS scene, s.name AS station, v.version, m.method, m.sounder, c.id AS calibration_id,
    c.basis, c.typical_error_m, c.pointing_deg, c.delay_offset_s,
    s.removed_at IS NULL AND EXISTS (
        SELECT FROM rmstore.activation_pins WHERE calibration_id = c.id AND activation_id = (
            SELECT id FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
        )
    ) AS is_live,
    c.created_at, c.created_by,
    (SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY e) FROM unnest(reference.error_m) AS e)
        AS median_m,
    (SELECT percentile_cont(0.9) WITHIN GROUP (ORDER BY e) FROM unnest(reference.error_m) AS e)
        AS p90_m,
    reference.snr_db::integer || ' dB, ' || reference.snapshots
        || CASE reference.snapshots WHEN 1 THEN ' snapshot' ELSE ' snapshots' END
        || CASE WHEN reference.synchronized THEN '' ELSE ', unsynchronized' END AS at_condition
FROM rmstore.calibrations AS c
JOIN rmstore.models AS m ON m.id = c.model_id
JOIN rmstore.map_versions AS v ON v.id = c.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
LEFT JOIN LATERAL (
    SELECT snr_db, snapshots, synchronized, error_m FROM rmstore.calibration_sets
    WHERE calibration_id = c.id AND basis = c.basis
    ORDER BY
        NOT synchronized, to_jsonb(first_arrival_aligned) <> m.sounder -> 'first_arrival_aligned',
        abs(snr_db - 15), abs(snapshots - 4), place
    LIMIT 1
) AS reference ON true;

COMMENT ON COLUMN analytics.models.median_m IS
    'Median error of the calibration''s held-out fixes under at_condition; NULL once pruned.';
COMMENT ON COLUMN analytics.models.p90_m IS '90th percentile of the same errors.';
COMMENT ON COLUMN analytics.models.at_condition IS
    'The condition of median_m and p90_m: of those calibrated on this basis, the synchronized one '
    'nearest to 15 dB and 4 snapshots.';
