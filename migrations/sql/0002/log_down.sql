DROP VIEW
    analytics.replays, analytics.replayed_fixes, analytics.tile_accuracy, analytics.daily_accuracy,
    analytics.fixes;
ALTER TABLE rmstore.fixes DROP reason;
