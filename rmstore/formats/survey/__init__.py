"""What all survey readers share: putting a `Survey` together, and checking its values."""
