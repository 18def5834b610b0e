"""What the routes share: access control, limits, request and response schemas, and errors."""
