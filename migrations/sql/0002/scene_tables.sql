-- The tables for fusing and tracking: scenes' calibrations, their log, and live beliefs.

CREATE TABLE rmstore.scene_calibrations (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    scene_id INTEGER NOT NULL,
    replaced_id INTEGER,
    basis TEXT NOT NULL,
    format_version INTEGER NOT NULL,
    clock JSONB NOT NULL,
    sets JSONB NOT NULL,
    scores BYTEA NOT NULL,
    CONSTRAINT scene_calibrations_pkey PRIMARY KEY (id),
    CONSTRAINT scene_calibrations_basis CHECK (basis IN ('simulated', 'measured')),
    CONSTRAINT scene_calibrations_scene_id_fkey FOREIGN KEY(scene_id) REFERENCES rmstore.scenes (id)
);
COMMENT ON TABLE rmstore.scene_calibrations IS
    'One calibration of a scene''s fused and tracked radii.';
COMMENT ON COLUMN rmstore.scene_calibrations.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.scene_calibrations.scene_id IS 'The scene whose radii it calibrates.';
COMMENT ON COLUMN rmstore.scene_calibrations.replaced_id IS
    'The calibration that a rollback of this one restores.';
COMMENT ON COLUMN rmstore.scene_calibrations.basis IS
    'measured if any of its sets is measured, else simulated.';
COMMENT ON COLUMN rmstore.scene_calibrations.format_version IS
    'The number of the filter whose scores it holds.';
COMMENT ON COLUMN rmstore.scene_calibrations.clock IS 'How devices'' clocks drift and jump.';
COMMENT ON COLUMN rmstore.scene_calibrations.sets IS
    'The situation, basis and number of devices of each set of scores.';
COMMENT ON COLUMN rmstore.scene_calibrations.scores IS
    'The sets'' scores and errors, as safetensors.';

CREATE TABLE rmstore.scene_calibration_stations (
    scene_calibration_id INTEGER NOT NULL,
    station_id INTEGER NOT NULL,
    map_version_id INTEGER NOT NULL,
    calibration_ids INTEGER[] NOT NULL,
    delay_offset_s DOUBLE PRECISION,
    delay_sigma_s DOUBLE PRECISION,
    CONSTRAINT scene_calibration_stations_pkey PRIMARY KEY (scene_calibration_id, station_id),
    CONSTRAINT scene_calibration_stations_scene_calibration_id_fkey FOREIGN KEY(scene_calibration_id) REFERENCES rmstore.scene_calibrations (id),
    CONSTRAINT scene_calibration_stations_station_id_fkey FOREIGN KEY(station_id) REFERENCES rmstore.stations (id),
    CONSTRAINT scene_calibration_stations_map_version_id_fkey FOREIGN KEY(map_version_id) REFERENCES rmstore.map_versions (id)
);
COMMENT ON TABLE rmstore.scene_calibration_stations IS
    'The versions and models that a scene''s calibration was made for.';
COMMENT ON COLUMN rmstore.scene_calibration_stations.scene_calibration_id IS 'The calibration.';
COMMENT ON COLUMN rmstore.scene_calibration_stations.station_id IS
    'A station that it was made for.';
COMMENT ON COLUMN rmstore.scene_calibration_stations.map_version_id IS
    'That station''s live version at the time.';
COMMENT ON COLUMN rmstore.scene_calibration_stations.calibration_ids IS
    'Its live likelihood models for CSI.';
COMMENT ON COLUMN rmstore.scene_calibration_stations.delay_offset_s IS
    'Its delay against the others; NULL if not fitted.';
COMMENT ON COLUMN rmstore.scene_calibration_stations.delay_sigma_s IS
    'How well that delay is known.';

CREATE TABLE rmstore.scene_activations (
    scene_id INTEGER NOT NULL,
    step INTEGER NOT NULL,
    action TEXT NOT NULL,
    scene_calibration_id INTEGER NOT NULL,
    note TEXT NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT scene_activations_pkey PRIMARY KEY (scene_id, step),
    CONSTRAINT scene_activations_action CHECK (action IN ('train', 'calibrate', 'rollback')),
    CONSTRAINT scene_activations_scene_id_fkey FOREIGN KEY(scene_id) REFERENCES rmstore.scenes (id),
    CONSTRAINT scene_activations_scene_calibration_id_fkey FOREIGN KEY(scene_calibration_id) REFERENCES rmstore.scene_calibrations (id)
);
COMMENT ON TABLE rmstore.scene_activations IS
    'Append-only history of scenes'' calibrations. A scene''s last step is in force.';
COMMENT ON COLUMN rmstore.scene_activations.scene_id IS 'The scene.';
COMMENT ON COLUMN rmstore.scene_activations.step IS 'Counted per scene from 1.';
COMMENT ON COLUMN rmstore.scene_activations.action IS 'train, calibrate or rollback.';
COMMENT ON COLUMN rmstore.scene_activations.scene_calibration_id IS 'The calibration put in force.';
COMMENT ON COLUMN rmstore.scene_activations.note IS 'Why, in the operator''s words.';
COMMENT ON COLUMN rmstore.scene_activations.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.scene_activations.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.scene_fixes (
    fix_id BIGINT NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    scene_id INTEGER NOT NULL,
    scene_calibration_id INTEGER,
    kind TEXT NOT NULL,
    device TEXT,
    time_s DOUBLE PRECISION,
    is_live BOOLEAN NOT NULL,
    x_m DOUBLE PRECISION,
    y_m DOUBLE PRECISION,
    radius_m DOUBLE PRECISION,
    alpha DOUBLE PRECISION NOT NULL,
    status TEXT NOT NULL,
    basis TEXT NOT NULL,
    clock_bias_s DOUBLE PRECISION,
    velocity_x_m_s DOUBLE PRECISION,
    velocity_y_m_s DOUBLE PRECISION,
    track_length INTEGER NOT NULL,
    latitude_deg DOUBLE PRECISION,
    longitude_deg DOUBLE PRECISION,
    true_x_m DOUBLE PRECISION,
    true_y_m DOUBLE PRECISION,
    reason TEXT,
    CONSTRAINT scene_fixes_pkey PRIMARY KEY (fix_id, located_at),
    CONSTRAINT scene_fixes_kind CHECK (kind IN ('fused', 'tracked', 'smoothed')),
    CONSTRAINT scene_fixes_status CHECK (status IN ('ok', 'no_signal', 'off_map', 'invalid')),
    CONSTRAINT scene_fixes_whole_truth CHECK ((true_x_m IS NULL) = (true_y_m IS NULL)),
    CONSTRAINT scene_fixes_scene_id_fkey FOREIGN KEY(scene_id) REFERENCES rmstore.scenes (id)
)
 PARTITION BY RANGE (located_at);
CREATE INDEX scene_fixes_device_located_at_idx ON rmstore.scene_fixes (device, located_at) WHERE device IS NOT NULL;
CREATE INDEX scene_fixes_scene_id_located_at_idx ON rmstore.scene_fixes (scene_id, located_at);
COMMENT ON TABLE rmstore.scene_fixes IS
    'Every fused or tracked fix that was answered, partitioned by UTC month.';
COMMENT ON COLUMN rmstore.scene_fixes.fix_id IS
    'The fix''s number. No fix of a single station has the same.';
COMMENT ON COLUMN rmstore.scene_fixes.located_at IS 'When it was logged, by the database.';
COMMENT ON COLUMN rmstore.scene_fixes.scene_id IS 'The scene that its stations were in.';
COMMENT ON COLUMN rmstore.scene_fixes.scene_calibration_id IS
    'The calibration that gave the radius, if any.';
COMMENT ON COLUMN rmstore.scene_fixes.kind IS 'fused, tracked or smoothed.';
COMMENT ON COLUMN rmstore.scene_fixes.device IS 'The caller''s name for what was located.';
COMMENT ON COLUMN rmstore.scene_fixes.time_s IS
    'When it was captured, in seconds from the caller''s origin.';
COMMENT ON COLUMN rmstore.scene_fixes.is_live IS
    'Whether it was asked for as part of a live track.';
COMMENT ON COLUMN rmstore.scene_fixes.x_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.scene_fixes.y_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.scene_fixes.radius_m IS
    'The circle''s radius. If it is infinite, reason says why.';
COMMENT ON COLUMN rmstore.scene_fixes.alpha IS
    'The share of circles that may miss the true position.';
COMMENT ON COLUMN rmstore.scene_fixes.status IS 'ok, no_signal, off_map or invalid.';
COMMENT ON COLUMN rmstore.scene_fixes.basis IS
    'Whether the radius rests on simulated or measured data.';
COMMENT ON COLUMN rmstore.scene_fixes.clock_bias_s IS
    'The device''s clock bias; NULL if unsynchronized.';
COMMENT ON COLUMN rmstore.scene_fixes.velocity_x_m_s IS 'Estimated velocity; NULL for a fused fix.';
COMMENT ON COLUMN rmstore.scene_fixes.velocity_y_m_s IS 'Estimated velocity; NULL for a fused fix.';
COMMENT ON COLUMN rmstore.scene_fixes.track_length IS
    'Captures since the track started; 0 for a fused fix.';
COMMENT ON COLUMN rmstore.scene_fixes.latitude_deg IS 'WGS 84, if the scene is georeferenced.';
COMMENT ON COLUMN rmstore.scene_fixes.longitude_deg IS 'WGS 84, if the scene is georeferenced.';
COMMENT ON COLUMN rmstore.scene_fixes.true_x_m IS 'The true position, if reported.';
COMMENT ON COLUMN rmstore.scene_fixes.true_y_m IS 'The true position, if reported.';
COMMENT ON COLUMN rmstore.scene_fixes.reason IS
    'Why it is invalid, has an infinite radius, or is not tracked.';

CREATE TABLE rmstore.scene_fix_parts (
    fix_id BIGINT NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    place INTEGER NOT NULL,
    station_id INTEGER NOT NULL,
    map_version_id INTEGER NOT NULL,
    calibration_id INTEGER NOT NULL,
    role TEXT NOT NULL,
    agreement DOUBLE PRECISION,
    snr_db DOUBLE PRECISION,
    station_sigma_s DOUBLE PRECISION NOT NULL,
    observation BYTEA,
    CONSTRAINT scene_fix_parts_pkey PRIMARY KEY (fix_id, located_at, place),
    CONSTRAINT scene_fix_parts_role CHECK (role IN ('contributed', 'disagreed', 'silent', 'invalid')),
    CONSTRAINT scene_fix_parts_station_id_fkey FOREIGN KEY(station_id) REFERENCES rmstore.stations (id),
    CONSTRAINT scene_fix_parts_map_version_id_fkey FOREIGN KEY(map_version_id) REFERENCES rmstore.map_versions (id),
    CONSTRAINT scene_fix_parts_calibration_id_fkey FOREIGN KEY(calibration_id) REFERENCES rmstore.calibrations (id)
)
 PARTITION BY RANGE (located_at);
CREATE INDEX scene_fix_parts_station_id_idx ON rmstore.scene_fix_parts (station_id);
COMMENT ON TABLE rmstore.scene_fix_parts IS
    'What each station''s capture did to a fused or tracked fix.';
COMMENT ON COLUMN rmstore.scene_fix_parts.fix_id IS 'The fused or tracked fix.';
COMMENT ON COLUMN rmstore.scene_fix_parts.located_at IS 'When that fix was logged.';
COMMENT ON COLUMN rmstore.scene_fix_parts.place IS 'Its place among the fix''s parts, from 0.';
COMMENT ON COLUMN rmstore.scene_fix_parts.station_id IS 'The station that captured.';
COMMENT ON COLUMN rmstore.scene_fix_parts.map_version_id IS 'The map that answered.';
COMMENT ON COLUMN rmstore.scene_fix_parts.calibration_id IS
    'The station''s model. Joins to analytics.models.';
COMMENT ON COLUMN rmstore.scene_fix_parts.role IS 'contributed, disagreed, silent or invalid.';
COMMENT ON COLUMN rmstore.scene_fix_parts.agreement IS
    'The probability that it saw the device where the fix is.';
COMMENT ON COLUMN rmstore.scene_fix_parts.snr_db IS
    'The capture''s estimated SNR; NULL if invalid.';
COMMENT ON COLUMN rmstore.scene_fix_parts.station_sigma_s IS
    'The station''s timing error, as the caller gave it.';
COMMENT ON COLUMN rmstore.scene_fix_parts.observation IS
    'The capture as safetensors, if it was kept.';

CREATE TABLE rmstore.beliefs (
    device TEXT NOT NULL,
    scene_id INTEGER NOT NULL,
    fix_id BIGINT NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    belief BYTEA NOT NULL,
    CONSTRAINT beliefs_pkey PRIMARY KEY (device, scene_id),
    CONSTRAINT beliefs_scene_id_fkey FOREIGN KEY(scene_id) REFERENCES rmstore.scenes (id)
);
COMMENT ON TABLE rmstore.beliefs IS
    'Where each live track stands. A row changes in the transaction that logs its fix.';
COMMENT ON COLUMN rmstore.beliefs.device IS 'The caller''s name for the device.';
COMMENT ON COLUMN rmstore.beliefs.scene_id IS 'The frame of the belief.';
COMMENT ON COLUMN rmstore.beliefs.fix_id IS 'The last fix of the request that wrote it.';
COMMENT ON COLUMN rmstore.beliefs.located_at IS 'When that fix was logged.';
COMMENT ON COLUMN rmstore.beliefs.belief IS 'The filter''s hypotheses, as safetensors.';
