"""Sampling a fit's posterior, and keeping it beside the fit."""
