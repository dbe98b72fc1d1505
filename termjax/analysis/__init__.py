"""Questions to put to a model or a fit. The answers are labelled pandas objects."""

from termjax.analysis.comparison import compare_rmse, daily_rmse, likelihood_ratio, vuong
from termjax.analysis.diagnostics import compare, innovation_tests, innovations, worst_dates, worst_quotes
from termjax.analysis.forecasts import out_of_sample
from termjax.analysis.history import fitted, states, term_premium
from termjax.analysis.inference import delta_method, estimates, identification, wald_test
from termjax.analysis.influence import fixed_influence, quote_influence
from termjax.analysis.papers.bond_liquidity import bond_screens, liquidity_regressions
from termjax.analysis.papers.firm_default import calibrate, coupon_bond_price, default_risk, long_run_leverage
from termjax.analysis.papers.interbank_risk import (
    decomposition,
    default_probabilities,
    sharpe_ratios,
    unspanned_regression,
)
from termjax.analysis.papers.issuer_factors import (
    factor_correlations,
    fraction_explained,
    issuer_spreads,
    spread_shares,
    stage_errors,
)
from termjax.analysis.papers.issuer_screens import (
    composite,
    describe,
    distance_to_default,
    liquidity_groups,
    quote_updates,
)
from termjax.analysis.papers.observed_factors import fit_prices_of_risk, gmm
from termjax.analysis.papers.zero_curves import par_to_zero, yield_proxy
from termjax.analysis.regression import regress
from termjax.analysis.responses import responses
from termjax.analysis.sensitivity import sensitivities, sweep

__all__ = [name for name, value in list(globals().items()) if callable(value) and not name.startswith("_")]
