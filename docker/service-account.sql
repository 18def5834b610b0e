-- Run once, when the database's volume is new. The migration gives the role its rights.
\getenv password RMSTORE_SERVICE_PASSWORD
CREATE ROLE rmstore_service NOLOGIN;
CREATE ROLE service LOGIN PASSWORD :'password' IN ROLE rmstore_service;
