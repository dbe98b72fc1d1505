"""The common-factors model: its file, the structure of each stage, and its normalisations."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.estimation.options import Options
from termjax.fitting.fit_stages import _options_by_fit
from termjax.instruments import as_instruments
from termjax.modelling import Sample
from termjax.modelling.entries import entries, free_by_default, with_entries
from termjax.modelling.files import restructured

Model = tj.models.CommonFactors
SECTORS = {"A": "cars", "B.1 Corp": "cars", "C": "alone"}
CURVES = as_instruments(f"{issuer}:cds_{tenor}" for issuer in SECTORS for tenor in ("1Y", "5Y"))
RATES = Model.published("rates")


def free(model):
    return [name for name, is_free in zip(model.entry_names(), free_by_default(model), strict=True) if is_free]


@pytest.mark.parametrize("name", Model.estimates)
def test_published_estimates_survive_a_file(name):
    model = Model.published(name)
    again = tj.load_model(json.loads(json.dumps({"model": model.name, "parameters": model.to_parameters()})))
    assert jax.tree.structure(again) == jax.tree.structure(model)
    assert entries(again) == entries(model)


def test_table_4_and_the_average_factors_give_table_5():
    """Table 5 prints a₁X₁ + a₂X₂ and a₃X₃ for 14 firms, which three average factors must explain."""
    rates = [86, 186, -313, -260, 78, -12, 60, -233, -314, -106, -238, -337, -293, -278]
    common = [330, 553, 615, 183, 305, 218, 355, 266, 123, 292, 606, 633, 226, 154]
    loadings = np.asarray(Model.published("common").loadings).reshape(14, 3)
    for columns, printed in ((loadings[:, :2], rates), (loadings[:, 2:], common)):
        np.testing.assert_allclose(columns @ np.linalg.lstsq(columns, printed)[0], printed, atol=1.0)


def test_cds_spreads_of_a_constant_spread():
    """With both legs summed at quarter ends, a constant hazard s / loss has the spread s."""
    factors = [
        {"name": name, "kappa": 0.0, "theta": 0.0, "sigma": 1e-9, "xi": 0.0, "gamma": 0.0} for name in ("level", "c")
    ]
    model = Model(factors=factors, loadings={"A": {"c": 0.5}}, loss=0.4)
    quotes = tj.price(model, ["cds_5Y", "A:yieldspread_5Y", "A:survival_5Y"], [0.03, 0.04])
    np.testing.assert_allclose(quotes, [0.02, 0.02, np.exp(-5 * 0.02 / 0.4)], rtol=1e-10)


def test_each_stage_adds_its_factors_with_no_setting_but_the_sectors():
    common = Model(sectors=SECTORS).for_instruments(CURVES, RATES)
    sector = Model().for_instruments(CURVES, common)
    own = Model().for_instruments(CURVES[2:4], sector)
    assert common.names == ("level", "slope", "common")
    assert sector.names == (*common.names, "cars")  # a sector of one issuer has no factor
    assert dict(own.loads) == {"B.1 Corp": (*sector.names, "own_B.1 Corp")}
    assert list(own.factor_groups().values()) == ["rates", "rates", "common", "sector", "own"]
    assert entries(own)["factors.slope.theta"] == 0.1649
    assert jax.tree.structure(own.for_instruments(CURVES[2:4], sector)) == jax.tree.structure(own)
    held = set(own.entry_names()) - set(free(own))
    normalised = {"factors.slope.theta", "factors.common.sigma", "factors.cars.sigma", "loadings.B.1 Corp.own_B.1 Corp"}
    assert held == {*normalised, "loss"}


def test_variants():
    assert dict(Model(single_factor=True).for_instruments(CURVES, RATES).loads)["A"] == ("common",)
    assert Model(stage="own", sectors=SECTORS).for_instruments(CURVES, None).names[2:5] == ("common", "cars", "own_A")
    assert Model().for_instruments(CURVES, Model(rate_factors=3)).names == ("level", "slope", "curvature", "common")
    assert restructured(Model.published("common"), {"factors": 1}).loads[0] == ("OWENS", ("level", "common"))
    assert Model.published("sectors").for_instruments(as_instruments("zero_1Y"), None).names == RATES.names
    assert Model().for_instruments(as_instruments("cds_5Y"), RATES).entry_names()[-2] == "loadings.issuer.common"


def test_one_maturity_holds_the_prices_of_credit_risk():
    assert "factors.common.xi" in free(Model().for_instruments(CURVES, RATES))
    assert "factors.common.xi" not in free(Model().for_instruments(CURVES[1::2], RATES))


def test_issuers_differ_in_nothing_static_once_anonymous():
    common, found = Model.published("common"), []
    for issuer, year in (("FORD", 2008), ("GM", 2031)):
        bonds = tuple(tj.Bond(f"{issuer}{i}", 0.01 * i, f"{year + i}-03-01", issuer=issuer) for i in (1, 2))
        model, instruments = Model().for_instruments(bonds, common).anonymous(bonds)
        found.append((jax.tree.structure(model), instruments))
    assert found[0] == found[1]


def test_normalising_changes_no_price():
    swapped = dataclasses.replace(RATES, factors=RATES.factors[::-1])
    np.testing.assert_allclose(swapped.normalised().factors[:, 0], RATES.factors[:, 0])
    shift = 0.1649 - 0.0041
    before, after = (
        tj.price(m, "zero_9Y", x)
        for m, x in ((swapped, [0.03, 0.01]), (swapped.normalised(), [0.01 + shift, 0.03 - shift]))
    )
    np.testing.assert_allclose(after, before, rtol=1e-12)

    model = Model.published("single-factor")
    mirror = with_entries(
        model, {"loadings": -model.loadings, "factors.common.theta": -0.7764, "factors.common.xi": -0.579}
    )
    assert entries(mirror.normalised()) == entries(model)
    before, after = (tj.price(m, "GM:cds_5Y", [0.0, 0.0, x]) for m, x in ((mirror, -0.7), (model, 0.7)))
    np.testing.assert_allclose(after, before, rtol=1e-12)


def test_the_sequence_gives_each_issuer_its_sectors_fit():
    plan = Model(sectors=SECTORS).sequence([*as_instruments("zero_1Y"), *CURVES], None, None, joint=True)
    assert {part.key: part.after for parts in plan for part in parts} == {
        "rates": None,
        "common": "rates",
        "sector/cars": "common",
        "joint": "rates",
        "own/A": "sector/cars",
        "own/B.1 Corp": "sector/cars",
        "own/C": "common",
    }
    with pytest.warns(tj.TermjaxWarning, match="one issuer"):
        assert len(Model().sequence(CURVES[:2], RATES, None, joint=False)) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": [{"name": "level", "kapa": 1}]}, "Did you mean 'kappa'"),
        ({"factors": [{"name": "level"}, {"name": "level"}]}, "more than one factor"),
        ({"factors": [{"name": "level"}, 3]}, "each factor is"),
        ({"factors": [{"name": "a"}]}, "at least one rate factor"),
        ({"factors": [{"name": "level", "kappa": "fast"}]}, "must be numbers"),
        ({"loadings": {"A": {"common": 1.0}}}, "A's loadings: Unknown factor"),
        ({"loadings": {"A": 1.0}}, "loadings of A"),
        ({"rate_factors": 0}, "whole number"),
        ({"stage": "first"}, "stage must be"),
        ({"sectors": "cars"}, "sectors maps"),
    ],
)
def test_bad_files_are_refused(arguments, message):
    with pytest.raises(tj.InputError, match=message):
        Model(**arguments)


def test_stages_that_cannot_be_fitted_are_refused():
    with pytest.raises(tj.InputError, match="needs issuers' quotes"):
        Model().for_instruments(as_instruments("zero_1Y"), RATES)
    with pytest.raises(tj.InputError, match="two issuers that share a sector"):
        Model(stage="sector").for_instruments(CURVES, RATES)
    with pytest.raises(tj.InputError, match="cannot be called common"):
        Model(stage="sector", sectors={"A": "common"}).for_instruments(CURVES, RATES)
    with pytest.raises(tj.InputError, match="no riskless rates"):
        Model().for_instruments(CURVES, None).guess(Sample(CURVES, np.ones((3, 6)), np.arange(3.0)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fix": {"factors.comon.kappa": 0.1}}, "Did you mean"),
        ({"free": "loadings.A.own_A"}, "within a batch"),
        ({"joint": True}, "no sector stage"),
        ({"until": "all"}, "Unknown stage"),
        ({"noice": "each"}, "Did you mean 'noise'"),
    ],
)
def test_mistakes_in_a_sequence_show_before_any_fit(keywords, message):
    panel = tj.Panel(pd.bdate_range("2020", periods=20), ("zero_1Y", *CURVES), np.full((20, 7), 0.01))
    with pytest.raises(tj.InputError, match=message):
        tj.fit_stages(Model(), panel, **keywords)


def test_priors_and_ties_go_to_the_stage_that_estimates_them():
    def half_life(model):
        return 0.7 / model.to_market().physical.speed[2, 2] if len(model.factor_names()) > 2 else 1.0

    parts = [
        part for stage in Model().sequence(as_instruments(["zero_1Y", *CURVES]), None, None, False) for part in stage
    ]
    prior = {"long_run_rate": (0.035, 0.005), "factors.common.kappa": (0.1, 0.05), half_life: (5.0, 1.0)}
    asked = Options(noise="kind", prior=prior, tie={"factors.own_C.kappa": "factors.common.kappa"})
    found = _options_by_fit(parts, asked)
    assert {key: list(own.prior) for key, own in found.items() if own.prior} == {
        "rates": ["long_run_rate"],
        "common": ["factors.common.kappa", half_life],
    }
    assert [key for key, own in found.items() if own.tie] == ["own/C"]
    with pytest.raises(tj.InputError, match="None of these stages estimates long_run_rate"):
        _options_by_fit(parts[1:], asked)
