"""Plots. Each returns its matplotlib figure, which a notebook shows and `savefig` writes."""

from termjax.reporting.drivers import impulse_responses, inflation_split
from termjax.reporting.fans import forecast
from termjax.reporting.plots import (
    credit_risk,
    curves,
    decomposition,
    errors,
    factors,
    fit,
    profile,
    responses,
    term_premium,
)
from termjax.reporting.policy_page import policy

__all__ = [
    "credit_risk",
    "curves",
    "decomposition",
    "errors",
    "factors",
    "fit",
    "forecast",
    "impulse_responses",
    "inflation_split",
    "policy",
    "profile",
    "responses",
    "term_premium",
]
