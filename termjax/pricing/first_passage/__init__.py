"""Default when a firm's log leverage first reaches zero."""
