"""Panels of quotes, and the readers that build them from files."""
