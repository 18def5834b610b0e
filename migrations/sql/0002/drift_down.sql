DROP VIEW analytics.drift;
