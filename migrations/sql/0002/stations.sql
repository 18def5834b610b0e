-- Renaming, moving and removing stations. A removed station keeps its row under another name,
-- because the history and the log refer to it.

ALTER TABLE rmstore.stations ADD removed_at timestamptz;
COMMENT ON COLUMN rmstore.stations.removed_at IS
    'When it was removed. The row stays for the history and the log.';

CREATE TABLE rmstore.station_changes (
    id INTEGER GENERATED ALWAYS AS IDENTITY,
    station_id INTEGER NOT NULL,
    action TEXT NOT NULL,
    old_name TEXT NOT NULL,
    new_name TEXT NOT NULL,
    old_scene TEXT NOT NULL,
    new_scene TEXT NOT NULL,
    deleted_fixes BIGINT NOT NULL,
    note TEXT NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    created_by TEXT NOT NULL,
    CONSTRAINT station_changes_pkey PRIMARY KEY (id),
    CONSTRAINT station_changes_action CHECK (action IN ('rename', 'move', 'remove')),
    CONSTRAINT station_changes_station_id_fkey
        FOREIGN KEY (station_id) REFERENCES rmstore.stations (id)
);
COMMENT ON TABLE rmstore.station_changes IS
    'Append-only history of renamed, moved and removed stations.';
COMMENT ON COLUMN rmstore.station_changes.id IS 'Internal key.';
COMMENT ON COLUMN rmstore.station_changes.station_id IS 'The station that changed.';
COMMENT ON COLUMN rmstore.station_changes.action IS 'rename, move or remove.';
COMMENT ON COLUMN rmstore.station_changes.old_name IS 'Its name before the change.';
COMMENT ON COLUMN rmstore.station_changes.new_name IS 'Its name after the change.';
COMMENT ON COLUMN rmstore.station_changes.old_scene IS 'Its scene before the change.';
COMMENT ON COLUMN rmstore.station_changes.new_scene IS 'Its scene after the change.';
COMMENT ON COLUMN rmstore.station_changes.deleted_fixes IS 'How many fixes a removal deleted.';
COMMENT ON COLUMN rmstore.station_changes.note IS 'Why, in the operator''s words.';
COMMENT ON COLUMN rmstore.station_changes.created_at IS 'When the row was written.';
COMMENT ON COLUMN rmstore.station_changes.created_by IS 'The account that wrote it.';

CREATE TRIGGER immutable BEFORE UPDATE OR DELETE OR TRUNCATE ON rmstore.station_changes
    EXECUTE FUNCTION rmstore.refuse_change();
-- A running service looks at its stations again at once.
CREATE TRIGGER announce AFTER INSERT ON rmstore.station_changes FOR EACH ROW
    EXECUTE FUNCTION rmstore.announce_activation();

CREATE VIEW analytics.station_changes AS
SELECT
    sc.name AS scene, s.name AS station, c.action, c.old_name, c.new_name, c.old_scene, c.new_scene,
    c.deleted_fixes, c.note, c.created_at, c.created_by
FROM rmstore.station_changes AS c
JOIN rmstore.stations AS s ON s.id = c.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON VIEW analytics.station_changes IS
    'One row each time a station was renamed, moved or removed. Other views use today''s names.';
COMMENT ON COLUMN analytics.station_changes.scene IS 'The station''s scene today.';
COMMENT ON COLUMN analytics.station_changes.station IS 'The station''s name today.';
COMMENT ON COLUMN analytics.station_changes.action IS 'rename, move or remove.';
COMMENT ON COLUMN analytics.station_changes.old_name IS 'Its name before the change.';
COMMENT ON COLUMN analytics.station_changes.new_name IS 'Its name after the change.';
COMMENT ON COLUMN analytics.station_changes.old_scene IS 'Its scene before the change.';
COMMENT ON COLUMN analytics.station_changes.new_scene IS 'Its scene after the change.';
COMMENT ON COLUMN analytics.station_changes.deleted_fixes IS 'How many fixes a removal deleted.';
COMMENT ON COLUMN analytics.station_changes.note IS 'Why, in the operator''s words.';
COMMENT ON COLUMN analytics.station_changes.created_at IS 'When the change was made.';
COMMENT ON COLUMN analytics.station_changes.created_by IS 'The account that made it.';

CREATE OR REPLACE VIEW rmstore.live_activations AS
    SELECT latest.* FROM rmstore.stations AS s, LATERAL (
        SELECT * FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
    ) AS latest
    WHERE s.removed_at IS NULL;

CREATE OR REPLACE VIEW analytics.stations AS
SELECT
    sc.name AS scene, s.name AS station,
    (SELECT count(*)::integer FROM rmstore.map_versions WHERE station_id = s.id) AS versions,
    v.version AS live_version, live.created_at AS live_since,
    sc.crs, sc.origin_latitude_deg, sc.origin_longitude_deg
FROM rmstore.stations AS s
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id
LEFT JOIN LATERAL (
    SELECT * FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
) AS live ON true
LEFT JOIN rmstore.map_versions AS v ON v.id = live.map_version_id
WHERE s.removed_at IS NULL;

CREATE OR REPLACE VIEW analytics.history AS
SELECT
    sc.name AS scene, s.name AS station, a.step, a.action, v.version,
    a.created_at AS live_from, coalesce(successor.created_at, s.removed_at) AS live_until,
    a.created_by, a.forced, a.note, a.evidence
FROM rmstore.activations AS a
LEFT JOIN rmstore.activations AS successor
    ON successor.station_id = a.station_id AND successor.step = a.step + 1
JOIN rmstore.map_versions AS v ON v.id = a.map_version_id
JOIN rmstore.stations AS s ON s.id = a.station_id
JOIN rmstore.scenes AS sc ON sc.id = s.scene_id;
COMMENT ON COLUMN analytics.history.live_until IS
    'When it was replaced, or its station was removed; NULL while it is live.';
