-- The migration makes the view again, as it was in 0001.
DROP VIEW analytics.models;

ALTER TABLE rmstore.calibration_sets DROP COLUMN clock_sigma_s;
ALTER TABLE rmstore.calibrations
    DROP COLUMN tilt_deg, DROP COLUMN port_order, DROP COLUMN port_gain_db,
    DROP COLUMN port_phase_deg, DROP COLUMN dead_ports;
