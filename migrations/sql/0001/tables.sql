-- The tables as this revision made them.

CREATE SEQUENCE rmstore.fix_ids;

CREATE TABLE rmstore.api_tokens (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    name TEXT NOT NULL,
    sha256 TEXT NOT NULL,
    scopes TEXT[] NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    revoked_at TIMESTAMP WITH TIME ZONE,
    CONSTRAINT api_tokens_pkey PRIMARY KEY (id),
    CONSTRAINT api_tokens_scopes CHECK (cardinality(scopes) > 0 AND scopes <@ ARRAY['locate', 'read']),
    CONSTRAINT api_tokens_sha256_key UNIQUE (sha256)
);
CREATE UNIQUE INDEX api_tokens_name_idx ON rmstore.api_tokens (name) WHERE revoked_at IS NULL;
COMMENT ON TABLE rmstore.api_tokens IS 'A bearer token for the HTTP service.';
COMMENT ON COLUMN rmstore.api_tokens.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.api_tokens.name IS 'Whom it was issued to; unique until revoked.';
COMMENT ON COLUMN rmstore.api_tokens.sha256 IS 'Hash of the token, which is itself never stored.';
COMMENT ON COLUMN rmstore.api_tokens.scopes IS 'locate, read or both.';
COMMENT ON COLUMN rmstore.api_tokens.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.api_tokens.created_by IS 'The account that wrote it.';
COMMENT ON COLUMN rmstore.api_tokens.revoked_at IS 'From when it is refused.';

CREATE TABLE rmstore.atoms (
    map_version_id INTEGER NOT NULL,
    cell INTEGER NOT NULL,
    atom INTEGER NOT NULL,
    delay_s REAL NOT NULL,
    u REAL NOT NULL,
    power REAL NOT NULL,
    CONSTRAINT atoms_pkey PRIMARY KEY (map_version_id, cell, atom),
    CONSTRAINT atoms_in_range CHECK (power BETWEEN 0 AND 1 AND u BETWEEN -1 AND 1)
);
COMMENT ON TABLE rmstore.atoms IS 'Rays that the sounder cannot tell apart, merged.';
COMMENT ON COLUMN rmstore.atoms.map_version_id IS 'The map it belongs to.';
COMMENT ON COLUMN rmstore.atoms.cell IS 'The cell it belongs to.';
COMMENT ON COLUMN rmstore.atoms.atom IS 'Counted per cell from 0, strongest first.';
COMMENT ON COLUMN rmstore.atoms.delay_s IS 'Delay after the cell''s first arrival.';
COMMENT ON COLUMN rmstore.atoms.u IS 'Direction cosine along the array.';
COMMENT ON COLUMN rmstore.atoms.power IS 'Linear power; a cell''s strongest atom has 1.';

CREATE TABLE rmstore.cells (
    map_version_id INTEGER NOT NULL,
    cell INTEGER NOT NULL,
    x_m DOUBLE PRECISION NOT NULL,
    y_m DOUBLE PRECISION NOT NULL,
    z_m DOUBLE PRECISION,
    first_arrival_s DOUBLE PRECISION NOT NULL,
    gain_db REAL NOT NULL,
    CONSTRAINT cells_pkey PRIMARY KEY (map_version_id, cell),
    CONSTRAINT cells_causal CHECK (first_arrival_s >= 0)
);
COMMENT ON TABLE rmstore.cells IS 'A surveyed position that the station reaches.';
COMMENT ON COLUMN rmstore.cells.map_version_id IS 'The map it belongs to.';
COMMENT ON COLUMN rmstore.cells.cell IS 'Counted from 0 in the order of x, y, z.';
COMMENT ON COLUMN rmstore.cells.x_m IS 'Position in the scene''s frame.';
COMMENT ON COLUMN rmstore.cells.y_m IS 'Position in the scene''s frame.';
COMMENT ON COLUMN rmstore.cells.z_m IS 'Height, where the survey gives one.';
COMMENT ON COLUMN rmstore.cells.first_arrival_s IS 'Earliest ray within 30 dB of the strongest, absolute.';
COMMENT ON COLUMN rmstore.cells.gain_db IS 'Path gain of the strongest raw ray.';

CREATE TABLE rmstore.idempotency_keys (
    key TEXT NOT NULL,
    request_sha256 TEXT NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    fix_ids BIGINT[] NOT NULL,
    CONSTRAINT idempotency_keys_pkey PRIMARY KEY (key)
);
CREATE INDEX idempotency_keys_located_at_idx ON rmstore.idempotency_keys (located_at);
COMMENT ON TABLE rmstore.idempotency_keys IS 'Requests that have been logged. A key is kept as long as its fixes.';
COMMENT ON COLUMN rmstore.idempotency_keys.key IS 'The caller''s name for one request.';
COMMENT ON COLUMN rmstore.idempotency_keys.request_sha256 IS 'Tells a retry from another request under the same key.';
COMMENT ON COLUMN rmstore.idempotency_keys.located_at IS 'The time of its fixes.';
COMMENT ON COLUMN rmstore.idempotency_keys.fix_ids IS 'Its fixes, in order.';

CREATE TABLE rmstore.scenes (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    name TEXT NOT NULL,
    crs TEXT,
    origin_latitude_deg DOUBLE PRECISION,
    origin_longitude_deg DOUBLE PRECISION,
    CONSTRAINT scenes_pkey PRIMARY KEY (id),
    CONSTRAINT scenes_named CHECK (name <> ''),
    CONSTRAINT scenes_one_georeference CHECK (crs IS NULL OR origin_latitude_deg IS NULL),
    CONSTRAINT scenes_whole_origin CHECK ((origin_latitude_deg IS NULL) = (origin_longitude_deg IS NULL)),
    CONSTRAINT scenes_origin_on_globe CHECK (abs(origin_latitude_deg) <= 90 AND abs(origin_longitude_deg) <= 180),
    CONSTRAINT scenes_name_key UNIQUE (name)
);
COMMENT ON TABLE rmstore.scenes IS 'A coordinate frame that stations share.';
COMMENT ON COLUMN rmstore.scenes.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.scenes.name IS 'The scene''s name.';
COMMENT ON COLUMN rmstore.scenes.crs IS 'The projected CRS whose easting and northing are x and y.';
COMMENT ON COLUMN rmstore.scenes.origin_latitude_deg IS 'WGS 84 latitude of (0, 0); x is east, y north.';
COMMENT ON COLUMN rmstore.scenes.origin_longitude_deg IS 'WGS 84 longitude of (0, 0).';

CREATE TABLE rmstore.stations (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    scene_id INTEGER NOT NULL,
    name TEXT NOT NULL,
    CONSTRAINT stations_pkey PRIMARY KEY (id),
    CONSTRAINT stations_named CHECK (name <> '' AND name !~ '@[0-9]+$'),
    CONSTRAINT stations_scene_id_fkey FOREIGN KEY(scene_id) REFERENCES rmstore.scenes (id),
    CONSTRAINT stations_name_key UNIQUE (name)
);
CREATE INDEX stations_scene_id_idx ON rmstore.stations (scene_id);
COMMENT ON TABLE rmstore.stations IS 'A base station with one antenna array.';
COMMENT ON COLUMN rmstore.stations.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.stations.scene_id IS 'The frame of its positions.';
COMMENT ON COLUMN rmstore.stations.name IS 'Unique across scenes.';

CREATE TABLE rmstore.map_versions (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    station_id INTEGER NOT NULL,
    version INTEGER NOT NULL,
    cells INTEGER NOT NULL,
    atoms BIGINT NOT NULL,
    rays BIGINT NOT NULL,
    boresight_deg DOUBLE PRECISION NOT NULL,
    station_x_m DOUBLE PRECISION,
    station_y_m DOUBLE PRECISION,
    station_z_m DOUBLE PRECISION,
    carrier_hz DOUBLE PRECISION,
    settings JSONB NOT NULL,
    source_name TEXT,
    source_format TEXT,
    source_sha256 TEXT,
    note TEXT NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    pruned_at TIMESTAMP WITH TIME ZONE,
    CONSTRAINT map_versions_pkey PRIMARY KEY (id),
    CONSTRAINT map_versions_station_id_version_key UNIQUE (station_id, version),
    CONSTRAINT map_versions_id_station_id_key UNIQUE (id, station_id),
    CONSTRAINT map_versions_counts CHECK (version >= 1 AND cells >= 1 AND atoms >= cells AND rays >= atoms),
    CONSTRAINT map_versions_station_id_fkey FOREIGN KEY(station_id) REFERENCES rmstore.stations (id)
);
CREATE INDEX map_versions_source_sha256_idx ON rmstore.map_versions (source_sha256);
COMMENT ON TABLE rmstore.map_versions IS 'One immutable radio map of a station.';
COMMENT ON COLUMN rmstore.map_versions.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.map_versions.station_id IS 'The station that was surveyed.';
COMMENT ON COLUMN rmstore.map_versions.version IS 'Counted per station from 1.';
COMMENT ON COLUMN rmstore.map_versions.cells IS 'Number of cells.';
COMMENT ON COLUMN rmstore.map_versions.atoms IS 'Number of merged atoms.';
COMMENT ON COLUMN rmstore.map_versions.rays IS 'Number of raw rays.';
COMMENT ON COLUMN rmstore.map_versions.boresight_deg IS 'Azimuth that the array faces, from +x towards +y.';
COMMENT ON COLUMN rmstore.map_versions.station_x_m IS 'The station''s x, where known.';
COMMENT ON COLUMN rmstore.map_versions.station_y_m IS 'The station''s y, where known.';
COMMENT ON COLUMN rmstore.map_versions.station_z_m IS 'The station''s height, where known.';
COMMENT ON COLUMN rmstore.map_versions.carrier_hz IS 'Carrier frequency, where known.';
COMMENT ON COLUMN rmstore.map_versions.settings IS 'How rays became atoms.';
COMMENT ON COLUMN rmstore.map_versions.source_name IS 'The survey file''s name.';
COMMENT ON COLUMN rmstore.map_versions.source_format IS 'The survey file''s format.';
COMMENT ON COLUMN rmstore.map_versions.source_sha256 IS 'The survey file''s SHA-256, in hexadecimal.';
COMMENT ON COLUMN rmstore.map_versions.note IS 'Free text from whoever ingested it.';
COMMENT ON COLUMN rmstore.map_versions.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.map_versions.created_by IS 'The account that wrote it.';
COMMENT ON COLUMN rmstore.map_versions.pruned_at IS 'When its bulk data was freed; the one column that may change.';

CREATE TABLE rmstore.activations (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    station_id INTEGER NOT NULL,
    step INTEGER NOT NULL,
    map_version_id INTEGER NOT NULL,
    action TEXT NOT NULL,
    fallback_step INTEGER,
    forced BOOLEAN NOT NULL,
    evidence TEXT NOT NULL,
    note TEXT NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT activations_pkey PRIMARY KEY (id),
    CONSTRAINT activations_station_id_step_key UNIQUE (station_id, step),
    CONSTRAINT activations_id_map_version_id_key UNIQUE (id, map_version_id),
    CONSTRAINT activations_map_version_id_station_id_fkey FOREIGN KEY(map_version_id, station_id) REFERENCES rmstore.map_versions (id, station_id),
    CONSTRAINT activations_station_id_fallback_step_fkey FOREIGN KEY(station_id, fallback_step) REFERENCES rmstore.activations (station_id, step),
    CONSTRAINT activations_action CHECK (action IN ('promote', 'rollback')),
    CONSTRAINT activations_falls_back_to_the_past CHECK (step >= 1 AND fallback_step < step)
);
COMMENT ON TABLE rmstore.activations IS 'Append-only history of what was live. Each row notifies rmstore_activations.';
COMMENT ON COLUMN rmstore.activations.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.activations.station_id IS 'The station whose live version changed.';
COMMENT ON COLUMN rmstore.activations.step IS 'Counted per station from 1. The highest is live.';
COMMENT ON COLUMN rmstore.activations.map_version_id IS 'The map that became live.';
COMMENT ON COLUMN rmstore.activations.action IS 'promote or rollback.';
COMMENT ON COLUMN rmstore.activations.fallback_step IS 'The step that a rollback from this one restores.';
COMMENT ON COLUMN rmstore.activations.forced IS 'Whether the quality check was skipped.';
COMMENT ON COLUMN rmstore.activations.evidence IS 'What the quality check found.';
COMMENT ON COLUMN rmstore.activations.note IS 'Why, in the operator''s words.';
COMMENT ON COLUMN rmstore.activations.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.activations.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.evaluations (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    map_version_id INTEGER NOT NULL,
    source TEXT NOT NULL,
    captures_name TEXT,
    sounder JSONB NOT NULL,
    seed BIGINT NOT NULL,
    alpha DOUBLE PRECISION NOT NULL,
    map_cells INTEGER NOT NULL,
    baseline TEXT NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT evaluations_pkey PRIMARY KEY (id),
    CONSTRAINT evaluations_source CHECK (source IN ('survey', 'captures')),
    CONSTRAINT evaluations_alpha CHECK (alpha > 0 AND alpha < 1),
    CONSTRAINT evaluations_map_version_id_fkey FOREIGN KEY(map_version_id) REFERENCES rmstore.map_versions (id)
);
CREATE INDEX evaluations_map_version_id_idx ON rmstore.evaluations (map_version_id);
COMMENT ON TABLE rmstore.evaluations IS 'One run of rmstore evaluate.';
COMMENT ON COLUMN rmstore.evaluations.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.evaluations.map_version_id IS 'The map that was evaluated.';
COMMENT ON COLUMN rmstore.evaluations.source IS 'survey: queries held out of it; captures: labelled ones.';
COMMENT ON COLUMN rmstore.evaluations.captures_name IS 'The file of labelled captures.';
COMMENT ON COLUMN rmstore.evaluations.sounder IS 'The instrument.';
COMMENT ON COLUMN rmstore.evaluations.seed IS 'Repeats the evaluation.';
COMMENT ON COLUMN rmstore.evaluations.alpha IS 'The miss rate that radii were asked for.';
COMMENT ON COLUMN rmstore.evaluations.map_cells IS 'Cells that queries were matched against.';
COMMENT ON COLUMN rmstore.evaluations.baseline IS 'The method that gains are measured from.';
COMMENT ON COLUMN rmstore.evaluations.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.evaluations.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.map_arrays (
    map_version_id INTEGER NOT NULL,
    name TEXT NOT NULL,
    start BIGINT NOT NULL,
    data BYTEA NOT NULL,
    CONSTRAINT map_arrays_pkey PRIMARY KEY (map_version_id, name, start),
    CONSTRAINT map_arrays_map_version_id_fkey FOREIGN KEY(map_version_id) REFERENCES rmstore.map_versions (id)
);
COMMENT ON TABLE rmstore.map_arrays IS 'A map''s raw rays, and its cells and atoms once more, packed for loading.';
COMMENT ON COLUMN rmstore.map_arrays.map_version_id IS 'The map it belongs to.';
COMMENT ON COLUMN rmstore.map_arrays.name IS 'Which array, such as rays.delay_s.';
COMMENT ON COLUMN rmstore.map_arrays.start IS 'Where in the array this part begins.';
COMMENT ON COLUMN rmstore.map_arrays.data IS 'Little-endian values, uncompressed.';

CREATE TABLE rmstore.models (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    map_version_id INTEGER NOT NULL,
    method TEXT NOT NULL,
    sounder JSONB NOT NULL,
    format_version INTEGER NOT NULL,
    settings JSON NOT NULL,
    weights BYTEA,
    sha256 TEXT NOT NULL,
    task_key TEXT,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT models_pkey PRIMARY KEY (id),
    CONSTRAINT models_id_map_version_id_key UNIQUE (id, map_version_id),
    CONSTRAINT models_map_version_id_fkey FOREIGN KEY(map_version_id) REFERENCES rmstore.map_versions (id),
    CONSTRAINT models_task_key_key UNIQUE (task_key)
);
CREATE INDEX models_map_version_id_idx ON rmstore.models (map_version_id);
COMMENT ON TABLE rmstore.models IS 'What one method learned for one map and sounder.';
COMMENT ON COLUMN rmstore.models.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.models.map_version_id IS 'The map it was fitted to.';
COMMENT ON COLUMN rmstore.models.method IS 'The localizer it belongs to.';
COMMENT ON COLUMN rmstore.models.sounder IS 'The instrument it was fitted for.';
COMMENT ON COLUMN rmstore.models.format_version IS 'The method''s layout of settings and weights.';
COMMENT ON COLUMN rmstore.models.settings IS 'Fitted constants, kept as written.';
COMMENT ON COLUMN rmstore.models.weights IS 'Fitted arrays as safetensors; NULL once pruned.';
COMMENT ON COLUMN rmstore.models.sha256 IS 'Checksum of format version, settings and weights.';
COMMENT ON COLUMN rmstore.models.task_key IS 'Lets a task that runs twice write once.';
COMMENT ON COLUMN rmstore.models.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.models.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.replays (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    key TEXT NOT NULL,
    map_version_id INTEGER NOT NULL,
    calibration_ids INTEGER[] NOT NULL,
    method TEXT,
    since TIMESTAMP WITH TIME ZONE,
    until TIMESTAMP WITH TIME ZONE,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT replays_pkey PRIMARY KEY (id),
    CONSTRAINT replays_key_key UNIQUE (key),
    CONSTRAINT replays_map_version_id_fkey FOREIGN KEY(map_version_id) REFERENCES rmstore.map_versions (id)
);
CREATE INDEX replays_map_version_id_idx ON rmstore.replays (map_version_id);
COMMENT ON TABLE rmstore.replays IS 'One request to locate a station''s kept observations again.';
COMMENT ON COLUMN rmstore.replays.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.replays.key IS 'Digest of what was asked, so that a rerun resumes.';
COMMENT ON COLUMN rmstore.replays.map_version_id IS 'The map that locates again.';
COMMENT ON COLUMN rmstore.replays.calibration_ids IS 'The calibrations, and so models, it uses.';
COMMENT ON COLUMN rmstore.replays.method IS 'The method asked for; NULL for the default one.';
COMMENT ON COLUMN rmstore.replays.since IS 'Fixes logged from this time on.';
COMMENT ON COLUMN rmstore.replays.until IS 'Fixes logged before this time.';
COMMENT ON COLUMN rmstore.replays.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.replays.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.calibrations (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    map_version_id INTEGER NOT NULL,
    model_id INTEGER NOT NULL,
    basis TEXT NOT NULL,
    pointing_deg DOUBLE PRECISION NOT NULL,
    delay_offset_s DOUBLE PRECISION NOT NULL,
    typical_error_m DOUBLE PRECISION NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT calibrations_pkey PRIMARY KEY (id),
    CONSTRAINT calibrations_id_map_version_id_key UNIQUE (id, map_version_id),
    CONSTRAINT calibrations_model_id_map_version_id_fkey FOREIGN KEY(model_id, map_version_id) REFERENCES rmstore.models (id, map_version_id),
    CONSTRAINT calibrations_basis CHECK (basis IN ('simulated', 'measured'))
);
CREATE INDEX calibrations_map_version_id_idx ON rmstore.calibrations (map_version_id);
COMMENT ON TABLE rmstore.calibrations IS 'One calibration of a model. The newest per method and sounder is the candidate.';
COMMENT ON COLUMN rmstore.calibrations.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.calibrations.map_version_id IS 'The model''s map.';
COMMENT ON COLUMN rmstore.calibrations.model_id IS 'The model that was calibrated.';
COMMENT ON COLUMN rmstore.calibrations.basis IS 'measured as soon as any of its sets is, else simulated.';
COMMENT ON COLUMN rmstore.calibrations.pointing_deg IS 'Fitted pointing error; added to the map''s boresight.';
COMMENT ON COLUMN rmstore.calibrations.delay_offset_s IS 'Fitted fixed delay; added to the map''s delays.';
COMMENT ON COLUMN rmstore.calibrations.typical_error_m IS 'Geometric mean of median and p90 over its sets.';
COMMENT ON COLUMN rmstore.calibrations.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.calibrations.created_by IS 'The account that wrote it.';

CREATE TABLE rmstore.evaluation_results (
    evaluation_id INTEGER NOT NULL,
    method TEXT NOT NULL,
    snr_db DOUBLE PRECISION NOT NULL,
    snapshots INTEGER NOT NULL,
    synchronized BOOLEAN NOT NULL,
    queries INTEGER NOT NULL,
    median_m DOUBLE PRECISION NOT NULL,
    p90_m DOUBLE PRECISION NOT NULL,
    hit_rate DOUBLE PRECISION NOT NULL,
    coverage DOUBLE PRECISION NOT NULL,
    radius_m DOUBLE PRECISION NOT NULL,
    flagged DOUBLE PRECISION NOT NULL,
    time_per_fix_s DOUBLE PRECISION NOT NULL,
    median_gain_m DOUBLE PRECISION NOT NULL,
    median_gain_low_m DOUBLE PRECISION NOT NULL,
    median_gain_high_m DOUBLE PRECISION NOT NULL,
    p90_gain_m DOUBLE PRECISION NOT NULL,
    p90_gain_low_m DOUBLE PRECISION NOT NULL,
    p90_gain_high_m DOUBLE PRECISION NOT NULL,
    CONSTRAINT evaluation_results_pkey PRIMARY KEY (evaluation_id, method, snr_db, snapshots, synchronized),
    CONSTRAINT evaluation_results_evaluation_id_fkey FOREIGN KEY(evaluation_id) REFERENCES rmstore.evaluations (id)
);
COMMENT ON TABLE rmstore.evaluation_results IS 'How one method did under one condition.';
COMMENT ON COLUMN rmstore.evaluation_results.evaluation_id IS 'The run it is part of.';
COMMENT ON COLUMN rmstore.evaluation_results.method IS 'The localizer or baseline.';
COMMENT ON COLUMN rmstore.evaluation_results.snr_db IS 'The condition''s SNR.';
COMMENT ON COLUMN rmstore.evaluation_results.snapshots IS 'The condition''s snapshot count.';
COMMENT ON COLUMN rmstore.evaluation_results.synchronized IS 'Whether the clock was synchronized.';
COMMENT ON COLUMN rmstore.evaluation_results.queries IS 'Observations located.';
COMMENT ON COLUMN rmstore.evaluation_results.median_m IS 'Median error.';
COMMENT ON COLUMN rmstore.evaluation_results.p90_m IS '90th percentile of the error.';
COMMENT ON COLUMN rmstore.evaluation_results.hit_rate IS 'Share of errors within 1.5 m.';
COMMENT ON COLUMN rmstore.evaluation_results.coverage IS 'Share of circles that held the truth.';
COMMENT ON COLUMN rmstore.evaluation_results.radius_m IS 'Median radius; may be infinite.';
COMMENT ON COLUMN rmstore.evaluation_results.flagged IS 'Share of fixes whose status is not ok.';
COMMENT ON COLUMN rmstore.evaluation_results.time_per_fix_s IS 'Processor time per fix.';
COMMENT ON COLUMN rmstore.evaluation_results.median_gain_m IS 'The baseline''s median error minus this method''s.';
COMMENT ON COLUMN rmstore.evaluation_results.median_gain_low_m IS 'Low end of its 95 % paired-bootstrap interval.';
COMMENT ON COLUMN rmstore.evaluation_results.median_gain_high_m IS 'High end of that interval.';
COMMENT ON COLUMN rmstore.evaluation_results.p90_gain_m IS 'The baseline''s p90 minus this method''s.';
COMMENT ON COLUMN rmstore.evaluation_results.p90_gain_low_m IS 'Low end of its 95 % paired-bootstrap interval.';
COMMENT ON COLUMN rmstore.evaluation_results.p90_gain_high_m IS 'High end of that interval.';

CREATE TABLE rmstore.replayed_fixes (
    fix_id BIGINT NOT NULL,
    replay_id INTEGER NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    method TEXT NOT NULL,
    x_m DOUBLE PRECISION,
    y_m DOUBLE PRECISION,
    radius_m DOUBLE PRECISION,
    status TEXT NOT NULL,
    CONSTRAINT replayed_fixes_pkey PRIMARY KEY (fix_id, replay_id),
    CONSTRAINT replayed_fixes_status CHECK (status IN ('ok', 'no_signal', 'off_map', 'invalid')),
    CONSTRAINT replayed_fixes_replay_id_fkey FOREIGN KEY(replay_id) REFERENCES rmstore.replays (id)
);
CREATE INDEX replayed_fixes_located_at_idx ON rmstore.replayed_fixes (located_at);
CREATE INDEX replayed_fixes_replay_id_idx ON rmstore.replayed_fixes (replay_id);
COMMENT ON TABLE rmstore.replayed_fixes IS 'What a replay made of one logged observation. It goes when the original goes.';
COMMENT ON COLUMN rmstore.replayed_fixes.fix_id IS 'The original fix.';
COMMENT ON COLUMN rmstore.replayed_fixes.replay_id IS 'The replay it is part of.';
COMMENT ON COLUMN rmstore.replayed_fixes.located_at IS 'The original fix''s time.';
COMMENT ON COLUMN rmstore.replayed_fixes.method IS 'The localizer that answered.';
COMMENT ON COLUMN rmstore.replayed_fixes.x_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.replayed_fixes.y_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.replayed_fixes.radius_m IS 'Radius at the original''s alpha; NULL if invalid.';
COMMENT ON COLUMN rmstore.replayed_fixes.status IS 'ok, no_signal, off_map or invalid.';

CREATE TABLE rmstore.activation_pins (
    activation_id INTEGER NOT NULL,
    calibration_id INTEGER NOT NULL,
    map_version_id INTEGER NOT NULL,
    CONSTRAINT activation_pins_pkey PRIMARY KEY (activation_id, calibration_id),
    CONSTRAINT activation_pins_activation_id_map_version_id_fkey FOREIGN KEY(activation_id, map_version_id) REFERENCES rmstore.activations (id, map_version_id),
    CONSTRAINT activation_pins_calibration_id_map_version_id_fkey FOREIGN KEY(calibration_id, map_version_id) REFERENCES rmstore.calibrations (id, map_version_id)
);
COMMENT ON TABLE rmstore.activation_pins IS 'The models and calibrations that an activation made live.';
COMMENT ON COLUMN rmstore.activation_pins.activation_id IS 'The activation.';
COMMENT ON COLUMN rmstore.activation_pins.calibration_id IS 'A calibration, and so its model.';
COMMENT ON COLUMN rmstore.activation_pins.map_version_id IS 'The map that both belong to.';

CREATE TABLE rmstore.calibration_sets (
    calibration_id INTEGER NOT NULL,
    place INTEGER NOT NULL,
    basis TEXT NOT NULL,
    snr_db DOUBLE PRECISION NOT NULL,
    snapshots INTEGER NOT NULL,
    synchronized BOOLEAN NOT NULL,
    first_arrival_aligned BOOLEAN NOT NULL,
    score REAL[] NOT NULL,
    error_m REAL[] NOT NULL,
    misfit REAL[] NOT NULL,
    CONSTRAINT calibration_sets_pkey PRIMARY KEY (calibration_id, place),
    CONSTRAINT calibration_sets_basis CHECK (basis IN ('simulated', 'measured')),
    CONSTRAINT calibration_sets_one_score_per_fix CHECK (cardinality(score) = cardinality(error_m)),
    CONSTRAINT calibration_sets_calibration_id_fkey FOREIGN KEY(calibration_id) REFERENCES rmstore.calibrations (id)
);
COMMENT ON TABLE rmstore.calibration_sets IS 'Every conformal score under one condition, so that any alpha can be answered.';
COMMENT ON COLUMN rmstore.calibration_sets.calibration_id IS 'What it is part of.';
COMMENT ON COLUMN rmstore.calibration_sets.place IS 'Its place within the calibration, from 0.';
COMMENT ON COLUMN rmstore.calibration_sets.basis IS 'Whether its fixes were simulated or measured.';
COMMENT ON COLUMN rmstore.calibration_sets.snr_db IS 'The condition''s SNR.';
COMMENT ON COLUMN rmstore.calibration_sets.snapshots IS 'The condition''s snapshot count.';
COMMENT ON COLUMN rmstore.calibration_sets.synchronized IS 'Whether the condition has a synchronized clock.';
COMMENT ON COLUMN rmstore.calibration_sets.first_arrival_aligned IS 'Whether delay 0 was the first arrival.';
COMMENT ON COLUMN rmstore.calibration_sets.score IS 'Per held-out fix: error over the method''s spread.';
COMMENT ON COLUMN rmstore.calibration_sets.error_m IS 'Per held-out fix: distance to the truth.';
COMMENT ON COLUMN rmstore.calibration_sets.misfit IS 'Per held-out fix: how badly the best cell fitted.';

CREATE TABLE rmstore.fixes (
    fix_id BIGINT NOT NULL,
    located_at TIMESTAMP WITH TIME ZONE NOT NULL,
    captured_at TIMESTAMP WITH TIME ZONE,
    station_id INTEGER NOT NULL,
    map_version_id INTEGER NOT NULL,
    calibration_id INTEGER NOT NULL,
    cell INTEGER,
    x_m DOUBLE PRECISION,
    y_m DOUBLE PRECISION,
    radius_m DOUBLE PRECISION,
    alpha DOUBLE PRECISION NOT NULL,
    score DOUBLE PRECISION,
    snr_db DOUBLE PRECISION,
    latency_s DOUBLE PRECISION NOT NULL,
    snapshots INTEGER NOT NULL,
    synchronized BOOLEAN NOT NULL,
    status TEXT NOT NULL,
    method TEXT NOT NULL,
    basis TEXT NOT NULL,
    device TEXT,
    latitude_deg DOUBLE PRECISION,
    longitude_deg DOUBLE PRECISION,
    true_x_m DOUBLE PRECISION,
    true_y_m DOUBLE PRECISION,
    observation BYTEA,
    CONSTRAINT fixes_pkey PRIMARY KEY (fix_id, located_at),
    CONSTRAINT fixes_map_version_id_station_id_fkey FOREIGN KEY(map_version_id, station_id) REFERENCES rmstore.map_versions (id, station_id),
    CONSTRAINT fixes_calibration_id_map_version_id_fkey FOREIGN KEY(calibration_id, map_version_id) REFERENCES rmstore.calibrations (id, map_version_id),
    CONSTRAINT fixes_status CHECK (status IN ('ok', 'no_signal', 'off_map', 'invalid')),
    CONSTRAINT fixes_basis CHECK (basis IN ('simulated', 'measured')),
    CONSTRAINT fixes_alpha CHECK (alpha > 0 AND alpha < 1),
    CONSTRAINT fixes_located_unless_invalid CHECK (status = 'invalid' OR num_nulls(x_m, y_m, radius_m) = 0),
    CONSTRAINT fixes_whole_truth CHECK ((true_x_m IS NULL) = (true_y_m IS NULL))
) PARTITION BY RANGE (located_at);
CREATE INDEX fixes_device_located_at_idx ON rmstore.fixes (device, located_at) WHERE device IS NOT NULL;
CREATE INDEX fixes_station_id_fix_id_idx ON rmstore.fixes (station_id, fix_id) WHERE observation IS NOT NULL;
CREATE INDEX fixes_station_id_located_at_idx ON rmstore.fixes (station_id, located_at);
COMMENT ON TABLE rmstore.fixes IS 'Every fix that was answered. A month without a partition waits in fixes_default.';
COMMENT ON COLUMN rmstore.fixes.fix_id IS 'From fix_ids.';
COMMENT ON COLUMN rmstore.fixes.located_at IS 'When it was logged, by the database.';
COMMENT ON COLUMN rmstore.fixes.captured_at IS 'When it was observed, as the caller said.';
COMMENT ON COLUMN rmstore.fixes.station_id IS 'The station that observed.';
COMMENT ON COLUMN rmstore.fixes.map_version_id IS 'The map that answered.';
COMMENT ON COLUMN rmstore.fixes.calibration_id IS 'The calibration, and so the model, that answered.';
COMMENT ON COLUMN rmstore.fixes.cell IS 'The best cell; NULL if invalid.';
COMMENT ON COLUMN rmstore.fixes.x_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.fixes.y_m IS 'Estimated position; NULL if invalid.';
COMMENT ON COLUMN rmstore.fixes.radius_m IS 'Infinite if calibration has too few scores for alpha.';
COMMENT ON COLUMN rmstore.fixes.alpha IS 'The circle misses the truth at most this often.';
COMMENT ON COLUMN rmstore.fixes.score IS 'The best cell''s score; higher is better.';
COMMENT ON COLUMN rmstore.fixes.snr_db IS 'As given, or else estimated.';
COMMENT ON COLUMN rmstore.fixes.latency_s IS 'Time spent locating; a batch''s is shared out evenly.';
COMMENT ON COLUMN rmstore.fixes.snapshots IS 'Snapshots in the observation.';
COMMENT ON COLUMN rmstore.fixes.synchronized IS 'Whether the observation had a trigger time.';
COMMENT ON COLUMN rmstore.fixes.status IS 'ok, no_signal, off_map or invalid.';
COMMENT ON COLUMN rmstore.fixes.method IS 'The localizer that answered.';
COMMENT ON COLUMN rmstore.fixes.basis IS 'Whether the radius rests on simulated or measured data.';
COMMENT ON COLUMN rmstore.fixes.device IS 'The caller''s name for what was located.';
COMMENT ON COLUMN rmstore.fixes.latitude_deg IS 'WGS 84, if the scene is georeferenced.';
COMMENT ON COLUMN rmstore.fixes.longitude_deg IS 'WGS 84, if the scene is georeferenced.';
COMMENT ON COLUMN rmstore.fixes.true_x_m IS 'The true position, if reported.';
COMMENT ON COLUMN rmstore.fixes.true_y_m IS 'The true position, if reported.';
COMMENT ON COLUMN rmstore.fixes.observation IS 'The observation as safetensors, if it was kept.';
