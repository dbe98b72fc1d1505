"""Plots. Each returns its matplotlib figure, which a notebook shows and `savefig` writes."""

from termjax.reporting.plots import curves, errors, factors, fit, forecast, profile, term_premium

__all__ = ["curves", "errors", "factors", "fit", "forecast", "profile", "term_premium"]
