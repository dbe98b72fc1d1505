"""The issuers' index, and their loadings on it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import termjax as tj
from termjax.data import credit_index

DATES = pd.date_range("2010-01-31", periods=200, freq="ME")


def walks(seed, count, size=0.05):
    return np.exp(np.random.default_rng(seed).normal(0, size, (len(DATES), count)).cumsum(axis=0))


def index_of(spreads):
    names = [f"N{number}:cds_5Y" for number in range(spreads.shape[1])]
    return credit_index.index_of(tj.Panel(DATES[: len(spreads)], names, spreads), 0.02).to_frame().iloc[:, 0]


def test_without_gaps_it_is_the_geometric_mean():
    spreads = 0.01 * walks(0, 5)
    np.testing.assert_allclose(index_of(spreads), np.exp(np.log(spreads).mean(axis=1)))


@given(seed=st.integers(0, 99))
def test_gaps_and_newcomers_do_not_move_it_and_no_date_knows_a_later_one(seed):
    common, random = walks(seed, 1), np.random.default_rng(seed)
    spreads = np.where(random.random((len(DATES), 4)) < 0.3, np.nan, common * [0.005, 0.01, 0.02, 0.3])
    spreads[:50, 3], spreads[:, 0] = np.nan, 0.005 * common[:, 0]
    index = index_of(spreads)
    np.testing.assert_allclose(index / index.iloc[0], common[:, 0] / common[0, 0])
    noisy = spreads * walks(seed + 1, 4)
    np.testing.assert_allclose(index_of(noisy[:120]), index_of(noisy)[:120])


def test_one_slip_of_units_moves_it_little():
    spreads = 0.01 * walks(1, 8)
    slipped = spreads.copy()
    slipped[100, 2] *= 100
    ratio = (index_of(slipped) / index_of(spreads)).to_numpy()
    assert ratio.max() < np.exp((1 + 3 * 0.05) / 8) and abs(ratio[-1] - 1) < 0.03  # a plain mean would rise 78%


def test_bonds_count_by_their_spreads_at_the_tenors_that_they_reach():
    bonds = [tj.Bond(f"B{year}", 0.05, f"{year}-06-15", issuer="A", kind="ytm") for year in (2016, 2022)]
    yields = 2 * np.expm1(np.array([0.03, 0.04]) / 2)
    panel = tj.Panel(DATES[:2], bonds, np.tile(yields, (2, 1)))
    curve = credit_index.curve_of(panel, ["1Y", "10Y"], 0.02).iloc[0]
    assert np.isnan(curve["1Y"]) and curve["10Y"] == pytest.approx(0.01 + 0.01 * (10 - 6.37) / 6, abs=1e-5)


@pytest.mark.parametrize("count", [2, 10])
def test_independent_issuers_get_small_loadings_though_each_is_in_the_index(count):
    def loadings(spreads):
        curves = {str(number): pd.DataFrame({"5Y": own}, DATES) for number, own in enumerate(spreads.T)}
        index = credit_index.index_from(list(curves.values()))
        found = credit_index.loadings_on(index, curves, DATES, index)
        return np.array([found[name] * (index / curve).median().item() for name, curve in curves.items()])

    assert loadings(0.01 * walks(2, count, 0.01)).mean() < 0.2
    assert loadings(0.01 * walks(3, 1) * walks(2, count, 0.002)).min() > 0.9
