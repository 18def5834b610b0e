-- The migration makes the view again, as it was in 0001.
DROP VIEW analytics.evaluations;

-- The older key has no clock. Of the results that differ only in theirs, the best clock's stays.
DELETE FROM rmstore.evaluation_results AS r
USING rmstore.evaluation_results AS better
WHERE (r.evaluation_id, r.method, r.snr_db, r.snapshots, r.synchronized)
        = (better.evaluation_id, better.method, better.snr_db, better.snapshots, better.synchronized)
    AND better.clock_sigma_s < r.clock_sigma_s;

ALTER TABLE rmstore.evaluation_results DROP CONSTRAINT evaluation_results_pkey;
ALTER TABLE rmstore.evaluation_results
    DROP COLUMN clock_sigma_s, DROP COLUMN bound_m, DROP COLUMN bound_p90_m,
    ADD CONSTRAINT evaluation_results_pkey
        PRIMARY KEY (evaluation_id, method, snr_db, snapshots, synchronized);
