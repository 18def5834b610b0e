-- The migration makes the view again, as it was in 0001.
DROP VIEW analytics.models;
