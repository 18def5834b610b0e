"""The API's routes. Each parses its request, calls the service or the store, and answers."""
