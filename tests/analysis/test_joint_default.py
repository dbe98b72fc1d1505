"""Joint default, against inclusion and exclusion on the model's own prices, and against simulation."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import termjax as tj
from termjax.dynamics.square_root import Roots

pytestmark = pytest.mark.usefixtures("unoptimised")
SAVED = Path(__file__).parents[1] / "saved_fits"
NAMES, DATES = ("A", "B", "C"), pd.date_range("2020-01-31", periods=3, freq="ME")
MODEL = tj.models.Hazard(
    own_mean=True,
    common=2,
    issuers=NAMES,
    kappa=[1.2, 0.6, 0.8, 0.5, 1.0],
    theta=[0.004, 0.02, 0.01, 0.02, 0.005],
    sigma=[0.18, 0.3, 0.1, 0.2, 0.15],
    kappa_q=[-0.5, 0.1, -0.2, 0.3, 0.0],
    drift_q=[2e-4, 5e-3, 1e-3, 4e-3, 0.0],
    loading=[1.0, 0.5, 2.0],
    flat_rate=0.02,
)
STATES = np.array([[0.0, 0.0, 0.0, 0.01, 0.002], [0.002, 0.03, 0.01, 0.0, 0.02], [0.02, 0.1, 0.05, 0.2, 0.01]])


@pytest.fixture(scope="module")
def fit():
    """At known parameters and factors."""
    series = [f"{name}:cds_{tenor}" for name in NAMES for tenor in ("1Y", "10Y")]
    panel = tj.Panel(DATES, series, np.full((3, 6), 0.01))
    return dataclasses.replace(tj.load_fit(SAVED / "hazard"), model=MODEL, panel=panel, state_values=STATES)


def by_inclusion_and_exclusion(market, years, state, scale=1.0):
    """The chance of each pattern of defaults, from those that each set of issuers all survive."""

    def survive(names):
        rate = sum((market.credit.hazard(name) for name in names), market.short_rate * 0.0) * scale
        return float(market.discount(years, rate=rate)(state))

    alive = {names: survive(names) for size in range(4) for names in itertools.combinations(NAMES, size)}
    return {
        frozenset(NAMES) - set(only): sum(
            (-1) ** (len(more) - len(only)) * alive[more] for more in alive if set(only) <= set(more)
        )
        for only in alive
    }


@pytest.mark.parametrize("measure", ["risk_neutral", "physical", "actual"])
def test_counts_and_pairs_agree_with_the_riccati_equations(fit, measure):
    joint = tj.analysis.joint_default(fit, ["1Y", "10Y"], dates=DATES, intensity_ratio=2.0)
    market = MODEL.to_market() if measure == "risk_neutral" else MODEL.to_market().without_premia()
    for row, horizon, years in ((0, "1Y", 1.0), (1, "10Y", 10.0), (2, "1Y", 1.0)):
        patterns = by_inclusion_and_exclusion(market, years, STATES[row], 0.5 if measure == "actual" else 1.0)
        counts = [sum(chance for names, chance in patterns.items() if len(names) == count) for count in range(4)]
        found = joint.counts[measure].xs((DATES[row], horizon))
        np.testing.assert_allclose(found, counts, rtol=1e-3, atol=1e-9)
        first, third, both = (
            sum(p for names, p in patterns.items() if own <= names) for own in ({"A"}, {"C"}, {"A", "C"})
        )
        correlation = (both - first * third) / np.sqrt(first * (1 - first) * third * (1 - third))
        pair = joint.pairs[measure].xs((DATES[row], horizon, "A", "C"))
        np.testing.assert_allclose(pair, [both, correlation, both / third], rtol=1e-5)


def test_the_counts_agree_with_a_plain_simulation(fit):
    random, paths, steps = np.random.default_rng(0), 40_000, 250
    speed, drift, sigma = (np.asarray(part) for part in (MODEL.kappa_q, MODEL.drift_q, MODEL.sigma))
    factors, integrals = np.tile(STATES[-1], (paths, 1)), np.zeros((paths, 5))
    for _ in range(steps):
        level, step = factors.clip(min=0.0), 5 / steps
        factors = (
            factors + (drift - speed * level) * step + sigma * np.sqrt(level * step) * random.normal(size=level.shape)
        )
        integrals += (level + factors.clip(min=0.0)) / 2 * step
    hazards = integrals[:, :2].sum(axis=1, keepdims=True) * [1.0, 0.5, 2.0] + integrals[:, 2:]
    drawn = np.bincount((hazards > random.exponential(size=hazards.shape)).sum(axis=1)) / paths
    found = tj.analysis.joint_default(fit, "5Y").counts.risk_neutral.to_numpy()
    assert (np.abs(found - drawn) < 3.5 * np.sqrt(found * (1 - found) / paths)).all()


@given(
    speed=st.floats(-1.5, 5.0),
    drift=st.sampled_from([0.0, 1e-4, 0.05]),
    sigma=st.floats(0.01, 1.5),
    state=st.sampled_from([0.0, 1e-4, 0.02, 1.0]),
    years=st.sampled_from([0.25, 5.0, 30.0]),
)
def test_the_quadrature_gives_back_the_transform(speed, drift, sigma, state, years):
    roots, states = Roots(*np.array([[speed], [drift], [sigma]])), np.array([[state]])
    nodes, chances = roots.quadrature(np.ones(1), years, states, 400.0)
    rates = np.array([0.1, 1.0, 20.0])
    exact = np.exp(roots.log_laplace(rates[:, None], years, states))
    assert (chances >= 0).all()
    np.testing.assert_allclose(chances @ np.exp(-np.outer(nodes, rates)), exact, atol=1e-4)


def test_chosen_issuers_keep_their_own_chances(fit):
    joint = tj.analysis.joint_default(fit, "5Y", issuers=["C", "A"])
    alone = [1 - float(tj.price(MODEL, f"{name}:survival_5Y", STATES[-1])[0]) for name in "CA"]
    assert joint.issuers == ["C", "A"] and joint.counts.risk_neutral @ np.arange(3) == pytest.approx(
        sum(alone), rel=1e-4
    )


def test_what_has_no_joint_default_is_refused_and_a_far_horizon_is_warned_of(fit):
    with pytest.raises(tj.InputError, match="can be negative"):
        tj.analysis.joint_default(tj.load_fit(SAVED / "common-factors"))
    single = tj.load_fit(SAVED / "hazard")
    renamed = [tj.Panel(single.panel.dates, [f"{name}:cds_5Y"], single.panel.values[:, :1]) for name in "AB"]
    with pytest.raises(tj.InputError, match="share no common factors"):
        tj.analysis.joint_default({key: dataclasses.replace(single, panel=own) for key, own in enumerate(renamed)})
    with pytest.raises(tj.InputError, match="issuer 'D'"):
        tj.analysis.joint_default(fit, issuers="D")
    with pytest.raises(tj.InputError, match="no value for B"):
        tj.analysis.joint_default(fit, intensity_ratio={"A": 2.0})
    with pytest.warns(tj.TermjaxWarning, match="quotes are of 1 to 10 years.*3M, 20Y"):
        tj.analysis.joint_default(fit, ["3M", "5Y", "20Y"])
