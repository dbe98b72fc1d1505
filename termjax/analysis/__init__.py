"""Questions to put to a model or a fit. The answers are labelled pandas objects."""

from .breaks import break_test
from .changes import yield_changes
from .comparison import compare_rmse, daily_rmse, likelihood_ratio, vuong
from .credit import credit_risk
from .diagnostics import compare, innovation_tests, innovations, worst_dates, worst_quotes
from .exposures import key_rates
from .history import fitted, shadow_rate, states, term_premium, trend
from .impulses import impulse_responses, variance_decomposition
from .inference import delta_method, estimates, identification, wald_test
from .inflation import inflation_split
from .influence import fixed_influence, quote_influence
from .issuers import issuer_spreads, spread_shares
from .joint_default import joint_default
from .later_rates import rate_distribution
from .papers.bond_liquidity import bond_screens, liquidity_regressions
from .papers.firm_default import calibrate, coupon_bond_price, default_risk, long_run_leverage
from .papers.interbank_risk import decomposition, default_probabilities, sharpe_ratios, unspanned_regression
from .papers.issuer_factors import factor_correlations, fraction_explained, stage_errors
from .papers.issuer_screens import composite, describe, distance_to_default, liquidity_groups, quote_updates
from .papers.observed_factors import fit_prices_of_risk, gmm
from .papers.zero_curves import par_to_zero, yield_proxy
from .regression import regress
from .residuals import rich_cheap
from .responses import responses
from .returns import campbell_shiller, cochrane_piazzesi, excess_returns
from .scores import out_of_sample
from .sensitivity import sensitivities, sweep
from .spanning import macro_test
from .volatility import unspanned_volatility, variance_premium, volatility_surface

__all__ = [
    "bond_screens",
    "break_test",
    "calibrate",
    "campbell_shiller",
    "cochrane_piazzesi",
    "compare",
    "compare_rmse",
    "composite",
    "coupon_bond_price",
    "credit_risk",
    "daily_rmse",
    "decomposition",
    "default_probabilities",
    "default_risk",
    "delta_method",
    "describe",
    "distance_to_default",
    "estimates",
    "excess_returns",
    "factor_correlations",
    "fit_prices_of_risk",
    "fitted",
    "fixed_influence",
    "fraction_explained",
    "gmm",
    "identification",
    "impulse_responses",
    "inflation_split",
    "innovation_tests",
    "innovations",
    "issuer_spreads",
    "joint_default",
    "key_rates",
    "likelihood_ratio",
    "liquidity_groups",
    "liquidity_regressions",
    "long_run_leverage",
    "macro_test",
    "out_of_sample",
    "par_to_zero",
    "quote_influence",
    "quote_updates",
    "rate_distribution",
    "regress",
    "responses",
    "rich_cheap",
    "sensitivities",
    "shadow_rate",
    "sharpe_ratios",
    "spread_shares",
    "stage_errors",
    "states",
    "sweep",
    "term_premium",
    "trend",
    "unspanned_regression",
    "unspanned_volatility",
    "variance_decomposition",
    "variance_premium",
    "volatility_surface",
    "vuong",
    "wald_test",
    "worst_dates",
    "worst_quotes",
    "yield_changes",
    "yield_proxy",
]
