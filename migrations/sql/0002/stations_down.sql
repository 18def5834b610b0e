-- Removed stations come back under the names that removal gave them, with every version pruned.

DROP VIEW analytics.station_changes, analytics.stations, analytics.history;
CREATE OR REPLACE VIEW rmstore.live_activations AS
    SELECT latest.* FROM rmstore.stations AS s, LATERAL (
        SELECT * FROM rmstore.activations WHERE station_id = s.id ORDER BY step DESC LIMIT 1
    ) AS latest;
DROP TABLE rmstore.station_changes;
ALTER TABLE rmstore.stations DROP removed_at;
