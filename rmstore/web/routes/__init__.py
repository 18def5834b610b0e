"""The API. A route parses, calls the service or the store, and answers."""
