"""A right-censored time to an event."""
