"""The log of fixes: writing to it, and deleting from it."""
