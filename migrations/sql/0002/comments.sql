-- Plainer comments on tables and columns of 0001.

COMMENT ON COLUMN rmstore.api_tokens.revoked_at IS
    'When it was revoked; NULL while it is valid.';
COMMENT ON COLUMN rmstore.stations.name IS
    'The station''s name, unique across scenes.';
COMMENT ON COLUMN rmstore.map_versions.settings IS
    'The settings with which rays were merged into atoms.';
COMMENT ON COLUMN rmstore.evaluations.source IS
    'Where the queries came from: survey (held out) or captures.';
COMMENT ON COLUMN rmstore.evaluations.sounder IS
    'The sounder''s settings.';
COMMENT ON COLUMN rmstore.evaluations.seed IS
    'The random seed, with which the evaluation can be repeated.';
COMMENT ON COLUMN rmstore.models.sounder IS
    'The settings of the sounder that it was fitted for.';
COMMENT ON COLUMN rmstore.models.format_version IS
    'The number of the method''s engine that it needs.';
COMMENT ON COLUMN rmstore.models.task_key IS
    'Names the cluster task, so that a rerun stores no second model.';
COMMENT ON TABLE rmstore.calibrations IS
    'One calibration of a model. STATION@V uses the newest per method and sounder.';
COMMENT ON COLUMN rmstore.calibrations.basis IS
    'measured if any of its sets is measured, else simulated.';
COMMENT ON COLUMN rmstore.calibrations.typical_error_m IS
    'Only ranks methods: a geometric mean over all conditions.';
COMMENT ON TABLE rmstore.replayed_fixes IS
    'A replay''s fix of one logged observation. It is deleted with the original fix.';
COMMENT ON COLUMN rmstore.calibration_sets.calibration_id IS
    'The calibration it is part of.';
COMMENT ON COLUMN rmstore.fixes.fix_id IS
    'The fix''s number, from the sequence fix_ids.';
COMMENT ON COLUMN rmstore.fixes.radius_m IS
    'The circle''s radius. If it is infinite, reason says why.';
COMMENT ON COLUMN rmstore.fixes.snr_db IS
    'The SNR, as given or else estimated.';
COMMENT ON COLUMN rmstore.fixes.latency_s IS
    'Time spent locating. A batch''s time is divided among its fixes.';
