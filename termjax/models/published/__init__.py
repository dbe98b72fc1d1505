"""Estimates as the papers print them, one module a paper."""
