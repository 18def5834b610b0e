"""What the engine reads from one capture, before it looks at the map."""
