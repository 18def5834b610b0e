DROP VIEW analytics.scene_fix_parts, analytics.scene_fixes, analytics.scene_history;
DROP FUNCTION rmstore.add_scene_partitions, rmstore.drop_scene_partitions;
