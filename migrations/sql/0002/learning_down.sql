-- A learned version keeps its corrected rays, and is from then on like a traced one.

-- The migration makes the second view again, as it was in 0001.
DROP VIEW analytics.learned_versions, analytics.map_versions;
DROP TABLE rmstore.learnings;
ALTER TABLE rmstore.map_arrays DISABLE TRIGGER removed;
DELETE FROM rmstore.map_arrays WHERE name LIKE 'learned.%';
ALTER TABLE rmstore.map_arrays ENABLE TRIGGER removed;
