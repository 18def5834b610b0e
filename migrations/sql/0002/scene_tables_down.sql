DROP TABLE
    rmstore.beliefs, rmstore.scene_fix_parts, rmstore.scene_fixes, rmstore.scene_activations,
    rmstore.scene_calibration_stations, rmstore.scene_calibrations;
