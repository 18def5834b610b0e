DROP VIEW analytics.scene_replays, analytics.replayed_scene_fixes;
DROP TABLE rmstore.replayed_scene_fixes, rmstore.scene_replays;
