"""Pictures for people. Each module imports Matplotlib, so import them late."""
