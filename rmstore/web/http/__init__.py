"""What every route shares: access control, limits, request and response bodies, errors."""
