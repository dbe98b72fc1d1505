"""Questions to put to a model or a fit. The answers are labelled pandas objects."""

from termjax.analysis.diagnostics import compare, innovation_tests, innovations, worst_dates, worst_quotes
from termjax.analysis.forecasts import out_of_sample
from termjax.analysis.history import fitted, states, term_premium
from termjax.analysis.implicit import fixed_influence, quote_influence
from termjax.analysis.inference import delta_method, estimates, identification, wald_test
from termjax.analysis.studies import sensitivities, sweep

__all__ = [
    "compare",
    "delta_method",
    "estimates",
    "fitted",
    "fixed_influence",
    "identification",
    "innovation_tests",
    "innovations",
    "out_of_sample",
    "quote_influence",
    "sensitivities",
    "states",
    "sweep",
    "term_premium",
    "wald_test",
    "worst_dates",
    "worst_quotes",
]
