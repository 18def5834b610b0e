"""The receiving equipment, the observations that it records, and their simulation."""
