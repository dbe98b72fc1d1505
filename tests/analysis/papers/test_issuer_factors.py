"""The tables by issuer, on stages that are built by hand from known factors."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import termjax as tj
from termjax.estimation.options import Options
from termjax.estimation.record import Estimate
from termjax.modelling.entries import filled

DATES = pd.bdate_range("2002-01-02", periods=40)
FIRMS = ("FORD", "GM", "OWENS")
RNG = np.random.default_rng(0)
STATES = np.array([-0.16, 0.18, 0.75]) + RNG.normal(0, [0.001, 0.001, 0.02], (40, 3))
OWN = {firm: RNG.normal(0.004, 0.001, 40) for firm in FIRMS}
TERMS = pd.DataFrame(
    {
        "bond": list("abcdef"),
        "issuer": np.repeat(FIRMS, 2),
        "coupon": 7.0,
        "maturity": [f"{year}-06-15" for year in (2005, 2009, 2006, 2012, 2004, 2008)],
        "issued": [f"{year}-06-15" for year in (1995, 1999, 2000, 1992, 1998, 1997)],
        "amount": [5e8, 9e8, 2e9, 4e8, 7e8, 1e9],
        "rating": np.repeat(["A3", "BBB+", "B"], 2),
    }
)
BONDS = tuple(tj.Bond(row.bond, 0.07, row.maturity, issuer=row.issuer) for row in TERMS.itertuples())
BID_ASK = pd.DataFrame(RNG.uniform(0.002, 0.006, (40, 6)), DATES, TERMS.bond)


def stage(model, panel, states, fitted, given=None):
    return Estimate(model, panel, Options(), given, True, "", (), 0, {}, (), (), {}, "", np.zeros(40), states, fitted)


@pytest.fixture(scope="module")
def fits():
    """Riskless prices miss by 10% of the price, the common stage by 2%, and the own stage by between 0 and 1%."""
    model, rates = tj.models.CommonFactors.published("common"), tj.models.CommonFactors.published("rates")
    safe = [dataclasses.replace(bond, issuer=None) for bond in BONDS]
    panel = tj.Panel(DATES, BONDS, np.asarray(tj.price(rates, safe, STATES[:, :2], date=DATES)) / 1.1)
    yields = tj.Panel(DATES, ("zero_1Y",), np.zeros((40, 1)))
    found = {"rates": stage(rates, yields, STATES[:, :2], yields.values)}
    found["common"] = stage(model, panel, STATES, 1.02 * panel.values, found["rates"])
    for firm in FIRMS:
        own = panel.select(instruments=[bond for bond in BONDS if bond.issuer == firm])
        wider = tj.models.CommonFactors().for_instruments(own.instruments, model)
        wider = filled(wider, dict.fromkeys(wider.entry_names(), 1.0))
        fitted = own.values * (1 - np.linspace(0, 0.01, 40)[:, None])
        found[firm] = stage(wider, own, np.column_stack([STATES, OWN[firm]]), fitted, found["common"])
    return found


def test_shares_of_a_spread(fits):
    parts = np.column_stack([STATES[:, :2] @ [-1.1089, -0.977], 0.0409 * STATES[:, 2], OWN["FORD"]])
    spread = parts.sum(axis=1)
    table = tj.analysis.spread_shares(fits)
    assert list(table) == ["rates", "common", "own", "spread"]
    np.testing.assert_allclose(table.loc["FORD"], [*parts.mean(axis=0), spread.mean()])
    np.testing.assert_allclose(tj.analysis.issuer_spreads(fits)["FORD"], np.column_stack([parts, spread]))
    percent, variance = (tj.analysis.spread_shares(fits, how).loc["FORD"][:3] for how in ("percent", "variance"))
    np.testing.assert_allclose(percent, 100 * parts.mean(axis=0) / spread.mean())
    np.testing.assert_allclose(variance, 100 * np.polyfit(np.diff(spread), np.diff(parts, axis=0), 1)[0])


def test_shares_of_the_quotes_match_the_loadings_of_a_zero_yield(fits):
    model, panel = fits["common"].model, tj.Panel(DATES, ("GM:zero_5Y", "FORD:zero_2Y"), np.ones((40, 2)))
    table = tj.analysis.spread_shares(stage(model, panel, STATES, panel.values, fits["rates"]), "quotes")
    kappa, _, sigma, _, gamma = np.asarray(model.factors).T
    speeds, loadings = kappa + gamma * sigma, model.to_parameters()["loadings"]["GM"]
    moves = np.diff(STATES, axis=0) * np.add([1, 1, 0], list(loadings.values())) * -np.expm1(-5 * speeds) / speeds
    common = 100 * np.polyfit(moves.sum(axis=1), moves[:, 2], 1)[0]
    np.testing.assert_allclose(table.loc["GM", ["rates", "common"]], [100 - common, common], rtol=1e-7)
    assert list(tj.analysis.spread_shares(fits, "quotes")) == ["rates", "common", "own"]


def test_errors_by_stage_and_the_fraction_explained(fits):
    errors = tj.analysis.stage_errors(fits)
    assert list(errors) == ["riskless", "common", "own", "unit"]
    np.testing.assert_allclose(errors.iloc[:, :3], [[10.0, 2.0, 0.5]] * 3)
    for pooled in (False, True):
        np.testing.assert_allclose(tj.analysis.fraction_explained(fits, pooled=pooled), [[80.0, 95.0]] * 3)


def test_a_cds_has_no_riskless_value(fits):
    panel = tj.Panel(DATES, ("GM:cds_5Y",), np.tile([[0.01], [0.03]], (20, 1)))
    fit = stage(fits["common"].model, panel, STATES, panel.values + 0.001, fits["rates"])
    assert tj.analysis.stage_errors(fit).loc["GM"].tolist() == [pytest.approx(200), pytest.approx(10), "bp"]
    assert tj.analysis.fraction_explained(fit).common["GM"] == pytest.approx(100 - (10 + 10 / 3) / 2)
    assert tj.analysis.fraction_explained(fit, pooled=True).common["GM"] == pytest.approx(95)


def test_correlations(fits):
    np.testing.assert_allclose(tj.analysis.factor_correlations(fits, group="own"), np.corrcoef(list(OWN.values())))
    index = pd.Series(OWN["GM"] - STATES[:, 2] / 20, DATES, name="stocks")[::2]
    table = tj.analysis.factor_correlations(fits, index, changes=True)
    assert table.common["stocks"] == pytest.approx(np.corrcoef(np.diff(index), np.diff(STATES[::2, 2]))[0, 1])
    with pytest.raises(tj.InputError, match="fewer than 3 dates"):
        tj.analysis.factor_correlations(fits, index.shift(1000, "D"))
    with pytest.raises(tj.InputError, match="no issuer's quotes"):
        tj.analysis.factor_correlations(fits["rates"])


def test_liquidity_regressions_against_statsmodels(fits):
    spreads, rows = tj.analysis.issuer_spreads(fits), []
    for bond in TERMS.itertuples():
        regressors = {
            "maturity": (pd.Timestamp(bond.maturity) - DATES).days / 365.25,
            "age": (DATES - pd.Timestamp(bond.issued)).days / 365.25,
            "amount": bond.amount / 1e9,
            "bid_ask": BID_ASK[bond.bond],
            "rating": {"FORD": 4, "GM": 3, "OWENS": 1}[bond.issuer],
        }
        rows.append(pd.DataFrame(regressors | {"spread": spreads[bond.issuer, "spread"]}))
    rows = pd.concat(rows)
    theirs = sm.OLS(rows.pop("spread"), sm.add_constant(rows))
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": np.repeat(range(6), 40), "use_correction": False})
    ours = tj.analysis.liquidity_regressions(fits, TERMS, BID_ASK)
    np.testing.assert_allclose(ours.loc["spread"].iloc[:6, :2], np.column_stack([theirs.params, theirs.bse]), 1e-6)
    assert ours.estimate["spread", "r_squared"] == pytest.approx(theirs.rsquared)
    assert {"spread", "common", "own"} < set(ours.loc["error"].index)
    with pytest.warns(tj.TermjaxWarning, match="missing or constant: rating"):
        tj.analysis.liquidity_regressions(fits, TERMS.drop(columns="rating"), BID_ASK)


def test_each_screen_removes_its_bond():
    usual = {"issuer": "A", "coupon": 6, "frequency": 2, "amount": 5e8, "callable": "N", "rating": "BBB"}
    usual |= {"seniority": "Senior Unsubordinated", "dealers": 7, "bid_ask": 0.003}
    faults = {
        "first": {},
        "second": {},
        "maturity": {"maturity": "2002-06-01"},
        "amount": {"amount": 3e8},
        "frequency": {"frequency": 1},
        "no_options": {"callable": "Y"},
        "seniority": {"seniority": "Sr Subordinated"},
        "dealers": {"dealers": 4},
        "bid_ask": {"bid_ask": None},
        "one_a_year": {"maturity": "2010-03-01", "amount": 4e8},
        "two_bonds": {"issuer": "B"},
    }
    rows = [
        usual | {"bond": bond, "maturity": f"{2010 + i}-06-01"} | own for i, (bond, own) in enumerate(faults.items())
    ]
    table = tj.analysis.bond_screens(pd.DataFrame(rows), "2002-01-02")
    failed = {bond: list(row.index[~row][:-1]) for bond, row in table.iterrows()}
    assert failed == {bond: [bond] if own else [] for bond, own in faults.items()}
    assert list(table.index[table.kept]) == ["first", "second"]
    with pytest.warns(tj.TermjaxWarning, match="no column frequency, seniority"):
        assert tj.analysis.bond_screens(TERMS, "2002-01-02").kept.all()
