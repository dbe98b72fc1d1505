import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import statsmodels.api as sm

import termjax as tj
from termjax.estimation.serial import andrews_lags

DATES = pd.bdate_range("2021-01-04", periods=20)


def panel_of(columns, dates=DATES):
    return tj.Panel.from_frame(pd.DataFrame(columns, dates), units="bp")


def autoregression(rho, size, seed=0):
    return scipy.signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=size), axis=0)


def test_regressions_agree_with_statsmodels():
    x = pd.DataFrame(autoregression(0.6, (300, 2)), columns=["a", "b"])
    y = 1 + 2 * x.a + autoregression(0.5, 300, 1)
    ours, theirs = (
        tj.analysis.regress(y, x, lags=6),
        sm.OLS(y, sm.add_constant(x)).fit(cov_type="HAC", cov_kwds={"maxlags": 6}),
    )
    np.testing.assert_allclose(
        ours[["estimate", "std_error", "p_value"]].T, [theirs.params, theirs.bse, theirs.pvalues]
    )
    assert ours.attrs["r_squared"] == pytest.approx(theirs.rsquared)

    index = pd.MultiIndex.from_product([range(5), range(60)], names=["firm", "date"])
    pooled = {"time": np.tile(np.arange(60), 5), "maxlags": 3, "use_correction": False}
    theirs = sm.OLS(y, sm.add_constant(x)).fit(cov_type="hac-groupsum", cov_kwds=pooled)
    np.testing.assert_allclose(
        tj.analysis.regress(y.set_axis(index), x.set_axis(index), lags=3, by="date").std_error, theirs.bse
    )
    with pytest.raises(tj.InputError, match="collinear"):
        tj.analysis.regress(y, x.assign(c=x.a - x.b))


def test_andrews_lags_near_the_optimum_of_a_known_autoregression():
    # The Bartlett kernel's optimal bandwidth is 1.1447 (4ρ²T / (1 − ρ²)²)^⅓.
    assert andrews_lags(autoregression(0.7, (50_000, 1))) == pytest.approx(
        1.1447 * (1.96 * 50_000 / 0.51**2) ** (1 / 3), rel=0.03
    )
    assert andrews_lags(np.zeros((50, 1))) == 0


def test_composites():
    quotes = [10, 20, 21, 22, 23, 24, 30, 300]
    panel = panel_of({f"N{i}:cds_5Y": [quote, quote if i < 2 else np.nan] for i, quote in enumerate(quotes)}, DATES[:2])

    def first(method, **options):
        return 1e4 * tj.analysis.composite(panel, method, **options).values[0, 0]

    assert first("robust") == pytest.approx(np.mean(quotes[:-1]))
    assert first("trimmed") == pytest.approx(scipy.stats.trim_mean(quotes, 0.25))
    assert first("median", scale=0.9) == pytest.approx(0.9 * 22.5)
    assert first("mean", issuers=["N0", "N6"]) == pytest.approx(20)
    sparse = tj.analysis.composite(panel, name="ILLIQUID", min_quotes=4)
    assert sparse.names == ["ILLIQUID:cds_5Y"] and np.isnan(sparse.values[1, 0])


def test_liquidity_groups_count_changes_across_gaps():
    days = np.arange(20.0)
    panel = panel_of({"A:cds_5Y": 50 + days, "B:cds_5Y": np.where(days % 2, np.nan, 50 + days // 8), "C:cds_5Y": 50.0})
    groups = tj.analysis.liquidity_groups(panel)
    assert list(groups.updates) == [19, 2, 0] and list(groups.group) == ["high", "low", "discarded"]


def test_summary_statistics():
    values = 100 + 5 * autoregression(0.5, 20)
    row = tj.analysis.describe(panel_of({"cds_5Y": values})).iloc[0]
    expected = [values.mean() / 1e4, scipy.stats.skew(values, bias=False), sm.tsa.acf(values, nlags=1)[1]]
    np.testing.assert_allclose(row[["mean", "skew", "auto"]], expected)


def test_the_distance_to_default_inverts_mertons_model():
    random = np.random.default_rng(0)
    assets, volatility, debt = 100.0, random.uniform(0.03, 0.9, 50), random.uniform(1, 105, 50)
    d1 = (np.log(assets / debt) + 0.03 + volatility**2 / 2) / volatility
    delta = scipy.stats.norm.cdf(d1)
    equity = assets * delta - debt * np.exp(-0.03) * scipy.stats.norm.cdf(d1 - volatility)
    found = tj.analysis.distance_to_default(equity, volatility * assets * delta / equity, debt, 0.03)
    np.testing.assert_allclose(
        found.T, [np.full(50, assets), volatility, (assets - debt) / assets / volatility], rtol=1e-8
    )
