"""What several commands share: options, output, and the connection to the store."""
