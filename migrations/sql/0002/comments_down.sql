COMMENT ON COLUMN rmstore.api_tokens.revoked_at IS
    'From when it is refused.';
COMMENT ON COLUMN rmstore.stations.name IS
    'Unique across scenes.';
COMMENT ON COLUMN rmstore.map_versions.settings IS
    'How rays became atoms.';
COMMENT ON COLUMN rmstore.evaluations.source IS
    'survey: queries held out of it; captures: labelled ones.';
COMMENT ON COLUMN rmstore.evaluations.sounder IS
    'The instrument.';
COMMENT ON COLUMN rmstore.evaluations.seed IS
    'Repeats the evaluation.';
COMMENT ON COLUMN rmstore.models.sounder IS
    'The instrument it was fitted for.';
COMMENT ON COLUMN rmstore.models.format_version IS
    'The method''s layout of settings and weights.';
COMMENT ON COLUMN rmstore.models.task_key IS
    'Lets a task that runs twice write once.';
COMMENT ON TABLE rmstore.calibrations IS
    'One calibration of a model. The newest per method and sounder is the candidate.';
COMMENT ON COLUMN rmstore.calibrations.basis IS
    'measured as soon as any of its sets is, else simulated.';
COMMENT ON COLUMN rmstore.calibrations.typical_error_m IS
    'Geometric mean of median and p90 over its sets.';
COMMENT ON TABLE rmstore.replayed_fixes IS
    'What a replay made of one logged observation. It goes when the original goes.';
COMMENT ON COLUMN rmstore.calibration_sets.calibration_id IS
    'What it is part of.';
COMMENT ON COLUMN rmstore.fixes.fix_id IS
    'From fix_ids.';
COMMENT ON COLUMN rmstore.fixes.radius_m IS
    'Infinite if calibration has too few scores for alpha.';
COMMENT ON COLUMN rmstore.fixes.snr_db IS
    'As given, or else estimated.';
COMMENT ON COLUMN rmstore.fixes.latency_s IS
    'Time spent locating; a batch''s is shared out evenly.';
