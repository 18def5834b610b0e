-- Models, calibrations and the view analytics.models.

ALTER TABLE rmstore.calibrations
    ADD COLUMN tilt_deg DOUBLE PRECISION NOT NULL DEFAULT '0',
    ADD COLUMN port_order INTEGER[] NOT NULL DEFAULT '{}',
    ADD COLUMN port_gain_db DOUBLE PRECISION[] NOT NULL DEFAULT '{}',
    ADD COLUMN port_phase_deg DOUBLE PRECISION[] NOT NULL DEFAULT '{}',
    ADD COLUMN dead_ports INTEGER[] NOT NULL DEFAULT '{}',
    ADD CONSTRAINT calibrations_one_phase_per_gain
        CHECK (cardinality(port_gain_db) = cardinality(port_phase_deg));
COMMENT ON COLUMN rmstore.calibrations.tilt_deg IS
    'Fitted tilt error; added to the panel''s downtilt.';
COMMENT ON COLUMN rmstore.calibrations.port_order IS
    'Per antenna, the port it is wired to; empty if in order.';
COMMENT ON COLUMN rmstore.calibrations.port_gain_db IS
    'Fitted gain per antenna; empty if none is needed.';
COMMENT ON COLUMN rmstore.calibrations.port_phase_deg IS
    'Fitted phase per antenna; empty if none is needed.';
COMMENT ON COLUMN rmstore.calibrations.dead_ports IS 'Ports that carry no signal, counted from 0.';

ALTER TABLE rmstore.calibration_sets ADD COLUMN clock_sigma_s DOUBLE PRECISION NOT NULL DEFAULT '0';
COMMENT ON COLUMN rmstore.calibration_sets.clock_sigma_s IS
    'The condition''s clock error; 0 for the sounder''s own.';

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
        || CASE
            WHEN NOT reference.synchronized THEN ', unsynchronized'
            WHEN reference.clock_s > 2e-8 THEN ', clock ' || (reference.clock_s * 1e9)::integer || ' ns'
            ELSE ''
        END AS at_condition,
    m.format_version AS engine, c.tilt_deg, c.port_order, c.port_gain_db, c.port_phase_deg, c.dead_ports
FROM rmstore.calibrations AS c
JOIN rmstore.models AS m ON m.id = c.model_id
JOIN rmstore.map_versions AS v ON v.id = c.map_version_id
JOIN rmstore.stations AS s ON s.id = v.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
LEFT JOIN LATERAL (
    SELECT
        snr_db, snapshots, synchronized, error_m,
        coalesce(nullif(clock_sigma_s, 0), (m.sounder ->> 'clock_sigma_s')::float8) AS clock_s
    FROM rmstore.calibration_sets
    WHERE calibration_id = c.id AND basis = c.basis
    ORDER BY
        NOT synchronized, to_jsonb(first_arrival_aligned) <> m.sounder -> 'first_arrival_aligned',
        clock_s, abs(snr_db - 15), abs(snapshots - 4), place
    LIMIT 1
) AS reference ON true;

COMMENT ON COLUMN analytics.models.median_m IS
    'Median error of the calibration''s held-out fixes under at_condition; NULL once pruned.';
COMMENT ON COLUMN analytics.models.p90_m IS '90th percentile of the same errors.';
COMMENT ON COLUMN analytics.models.at_condition IS
    'The condition of median_m and p90_m: of those calibrated on this basis, the synchronized one '
    'with the best clock that is nearest to 15 dB and 4 snapshots.';
COMMENT ON COLUMN analytics.models.engine IS 'The number of the method''s engine that made the model.';
COMMENT ON COLUMN analytics.models.tilt_deg IS 'Fitted tilt error; added to the panel''s downtilt.';
COMMENT ON COLUMN analytics.models.port_order IS
    'Per antenna, the port it is wired to; empty if in order.';
COMMENT ON COLUMN analytics.models.port_gain_db IS 'Fitted gain per antenna; empty if none is needed.';
COMMENT ON COLUMN analytics.models.port_phase_deg IS
    'Fitted phase per antenna; empty if none is needed.';
COMMENT ON COLUMN analytics.models.dead_ports IS 'Ports that carry no signal, counted from 0.';
