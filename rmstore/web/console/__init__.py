"""The read-only console: pages made on the server, with no script and nothing from elsewhere."""
