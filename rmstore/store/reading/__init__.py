"""Read-only queries: users' own SQL, the listings, and what the console shows."""
