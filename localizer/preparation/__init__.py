"""Cleaning observations before any method sees them. `cleaning.prepare` runs the steps."""
