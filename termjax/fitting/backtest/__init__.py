"""Models compared out of sample."""
