"""Every model, with every option, through every way in. A new model or option is a new row of `CASES` or `OPTIONS`.

A cell is stopped where its numbers would be computed. The ways in must have posed one and the same problem by then,
and that problem's filter is traced. The cells that are refused are those of the table in `docs/limits.md`.
"""

import contextlib
import dataclasses
import functools
import importlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.analysis.matching import Match, _linearised
from termjax.analysis.origin import AsOf
from termjax.analysis.scenarios.clock import Clock
from termjax.analysis.scenarios.drawing import Drawing, _accrued
from termjax.analysis.scenarios.quoting import _along
from termjax.estimation.discounting import is_the_curve
from termjax.estimation.error_options import ERROR_OPTIONS
from termjax.estimation.likelihood import evaluate, filtered_loglik
from termjax.estimation.record import errors_of
from termjax.estimation.sampling.density import Density, from_search
from termjax.instruments import as_instruments
from termjax.instruments.flows import as_flows
from termjax.instruments.inputs import INPUTS
from termjax.modelling.capabilities import Discountable
from termjax.modelling.entries import entries, flat, with_flat
from termjax.models import model_classes

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::termjax.errors.TermjaxWarning"),
]
ROOT, MODELS = Path(__file__).parent.parent, tj.models
DATES = pd.date_range("2000-01-31", periods=24, freq="ME")
YIELDS, CDS = ["zero_1Y", "zero_2Y", "zero_5Y", "zero_10Y"], ["cds_1Y", "cds_5Y", "cds_10Y"]
BONDS = [tj.Bond(f"A{year}", 0.05, f"{year}-06-15", issuer="A") for year in (2004, 2007, 2010)]
NAMED = [f"A:{name}" for name in CDS]
PAIR = [*NAMED[:2], "B:cds_5Y"]
TREASURIES = [tj.Bond(f"T{year}", 0.05, f"{year}-06-15") for year in (2001, 2007, 2010)]
#: They take turns in the filter.
BY_YIELD = [
    tj.Bond(f"Y{year}", 0.05, f"{year}-01-15", kind="ytm", issued=issued)
    for year, issued in ((2001, None), (2003, "2001-02-01"), (2005, None), (2007, None), (2010, None))
]
INDEXED = [*YIELDS, "real_5Y", "breakeven_10Y"]
FUTURES = ["future1M_2002-06", "future3M_2002-06"]
SIMPLE = {"dt": 1 / 12, "initial": "stationary"}


class Case(NamedTuple):
    """`earlier` names the case that it can be a later stage of, and `later` the series that this stage then has."""

    model: tj.Model
    series: list
    earlier: str | None = None
    later: list | None = None


CASES = {
    "afns": Case(MODELS.AFNS(), YIELDS),
    "cascade": Case(MODELS.Cascade(factors=2), ["libor_1Y", "swap_2Y", "swap_10Y"]),
    "cascade with credit": Case(MODELS.Cascade(factors=2, credit_factors=1), ["swap_2Y", *CDS], "cascade", CDS),
    "cir": Case(MODELS.CIR(), YIELDS),
    "common-factors": Case(MODELS.CommonFactors(rate_factors=1), YIELDS),
    "common-factors with bonds": Case(MODELS.CommonFactors(rate_factors=1), [*YIELDS, *BONDS], "common-factors", BONDS),
    "common-factors with CDS": Case(MODELS.CommonFactors(rate_factors=1), [*YIELDS, *NAMED], "common-factors", NAMED),
    "common-factors on a curve": Case(MODELS.CommonFactors(known_curve=True), [*NAMED, *BONDS], "vasicek"),
    "credit-liquidity": Case(MODELS.CreditLiquidity(), YIELDS),
    "credit-liquidity with credit": Case(
        MODELS.CreditLiquidity(credit_factors=1), [*YIELDS, *CDS], "credit-liquidity", CDS
    ),
    "credit-liquidity on a curve": Case(MODELS.CreditLiquidity(known_curve=True), CDS, "vasicek"),
    "dns with macro": Case(MODELS.DNS(), [*YIELDS, "macro_output"]),
    "gaussian": Case(MODELS.Gaussian(factors=2), YIELDS),
    "hazard": Case(MODELS.Hazard(), CDS, "vasicek", CDS),
    "anchored hazard": Case(MODELS.Hazard(own_mean=True), CDS, "vasicek", CDS),
    "hazard of two issuers": Case(MODELS.Hazard(common=1, factors=1, own_mean=True), PAIR, "hazard of an index"),
    "hazard of an index": Case(MODELS.Hazard(common=1, factors=0, own_mean=True), CDS, "vasicek", CDS),
    "lognormal hazard": Case(MODELS.Hazard(lognormal=True), CDS, "vasicek", CDS),
    "interbank": Case(MODELS.Interbank(market="usd"), ["ois_6M", "ois_2Y", "spread3M_3M", "spread3M_1Y", "cds_1Y"]),
    "jsz": Case(MODELS.JSZ(factors=2), YIELDS),
    "jsz with bonds' yields": Case(MODELS.JSZ(factors=2), BY_YIELD),
    "jsz with exact quotes": Case(MODELS.JSZ(factors=2, exact=True), YIELDS),
    "jsz with a trend": Case(MODELS.JSZ(factors=2, trend=True), [*YIELDS, "macro_output", "macro_trend"]),
    "policy": Case(MODELS.Policy(factors=3), [*FUTURES, "overnight", "ois_3M", "zero_1Y", "expected3M_1Y"]),
    "real-nominal": Case(MODELS.RealNominal(factors=2), INDEXED, "jsz", INDEXED[-2:]),
    "real-nominal with a floor": Case(MODELS.RealNominal(factors=2, shadow=True), INDEXED),
    "shadow-rate": Case(MODELS.ShadowRate(factors=2), YIELDS),
    "shadow-rate with bonds": Case(MODELS.ShadowRate(factors=2), TREASURIES),
    "stochastic-volatility": Case(MODELS.StochasticVolatility(volatility_factors=1), [*YIELDS, "swaptionvol_1Yx2Y"]),
    "structural": Case(MODELS.Structural(), YIELDS),
    "structural with a firm": Case(MODELS.Structural(firm=True), [*YIELDS, *CDS], "structural", CDS),
    "structural on a curve": Case(MODELS.Structural(known_curve=True), CDS, "vasicek"),
    "vasicek": Case(MODELS.Vasicek(), YIELDS),
    "vasicek with options": Case(MODELS.Vasicek(), [*YIELDS[:2], "swap_1Yx2Y", "cap+50_1Y", "blackvol_1Yx2Y"]),
    "vasicek with futures": Case(MODELS.Vasicek(), [*YIELDS[:2], *FUTURES]),
}
OPTIONS = ("plain", "curve", *(name for name in INPUTS if name != "curve"), *ERROR_OPTIONS, "prior", "tie", "given")
OPTIONS += ("volatility",)
#: A model that reads no such input only carries it along. That is tried with all its other options at once. One that
#: gives up its rate factors for a curve is then another case.
CELLS = [
    (name, option)
    for option in OPTIONS
    for name in CASES
    if option not in ("fixings", "meetings") or name in ("policy", "vasicek with futures")
    if option != "curve" or CASES[name].model.takes_curve or not isinstance(CASES[name].model, Discountable)
]
#: By the option: a part of the message, and the first words of its row in the manual.
REFUSALS = {
    "curve": ("rate factors of its own", "`curve=` for a model that keeps its rate factors"),
    "loss": ("over a constant loss rate", "a loss rate by date for `common-factors`"),
    "given": ("adds no factor|needs issuers' quotes", "`given=` for a model that adds no factor"),
}


def panel_of(series):
    """Tracing needs no true model, but starting values need quotes of a usual size."""
    one = tj.Panel(DATES, series, np.ones((len(DATES), len(series))))
    usual = [
        1.0
        if x.is_price or x.name == "macro_trend"
        else (0.01 if x.kind == "cds" else 0.03) + 1e-3 * np.nan_to_num(x.years)
        for x in one.instruments
    ]
    steps = np.random.default_rng(0).normal(0, 0.01, one.values.shape)
    values = usual * (1 + np.cumsum(steps, axis=0) + np.cumsum(steps[:, :1], axis=0))
    for bond, own in zip(one.instruments, values.T, strict=True):
        own[bond.accrued(DATES).isna() if bond in BY_YIELD else []] = np.nan
    return one.with_values(values)


class Posed(Exception):
    pass


@contextlib.contextmanager
def stopped_at(module, name):
    """Yields the arguments of the first call of this function, which goes no further."""
    seen = []

    def stop(*arguments, **_):
        seen.extend(arguments)
        raise Posed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Posed):
        patch.setattr(importlib.import_module(f"termjax.{module}"), name, stop)
        yield seen


def posed_by_fit(model, panel, **options):
    with stopped_at("fitting.fit", "_estimated") as seen:
        tj.fit(model, panel, **options)
    return seen[0]


def unsearched(objective):
    """A fit that ended where it started."""
    space, rows = objective.space, len(objective.panel)
    model = with_flat(objective.model, space.values[: -space.errors])
    return dataclasses.replace(
        tj.load_fit(ROOT / "tests/saved_fits/vasicek"),
        **{name: getattr(objective, name) for name in ("panel", "options", "given")},
        model=model,
        noise_values=dict(zip(objective.names[-space.errors :], space.values[-space.errors :], strict=True)),
        state_values=np.tile(model.typical_state(), (rows, 1)),
    )


@functools.cache
def plain_fit(name):
    model = CASES[name].model
    return unsearched(
        posed_by_fit(model, panel_of(CASES[name].series), curve=0.02 if model.takes_curve else None, **SIMPLE)
    )


def request_of(name, *chosen):
    """The model, with values that spare each cell a guess of its own; the panel; and the keywords of a fit."""
    case, fit = CASES[name], plain_fit(name)
    model, panel, options = fit.model, fit.panel, dict(SIMPLE)
    if "given" in chosen:
        options["given"] = plain_fit(case.earlier or name)
        panel = panel.select(instruments=case.later or case.series)
        values = entries(model) | shared(model, options["given"])
        model = model if model.takes_curve else with_flat(model, np.array(list(values.values())))
    if "curve" in chosen:
        options["curve"] = panel_of(YIELDS)
    for one in {"loss", "lower_bound"} & set(chosen):
        by_date = pd.Series([0.6, 0.5] if one == "loss" else [0.0, -0.005], DATES[[0, 12]])
        panel = getattr(panel, f"with_{one}")(by_date)
    if "fixings" in chosen:
        panel = panel.with_fixings(pd.Series(0.03, pd.bdate_range("1999", "2002")))
    if "meetings" in chosen:
        panel = panel.with_meetings(pd.date_range("2000-01-12", "2002-06", freq="46D"))
    options |= dict.fromkeys(set(ERROR_OPTIONS) & set(chosen), "common")
    if "volatility" in chosen:
        options["volatility"] = "garch"
    if "prior" in chosen:
        options["prior"] = {"noise": (1e-3, 1e-3)}
    if "tie" in chosen:
        options |= {"noise": "each", "tie": {f"noise.{panel.names[1]}": f"noise.{panel.names[0]}"}}
    return model, panel, options


def shared(model, earlier):
    return {path: value for path, value in entries(earlier.model).items() if path in entries(model)}


def assert_same(found, expected):
    """A way in may have added empty dates, or taken the issuers' names away."""
    unnamed = {"instruments": (), "memory": None, "dates": None}
    found, expected = (dataclasses.replace(one.lengthened(64), **unnamed) for one in (found, expected))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-12), found, expected)


def at_values(options):
    """The keywords of `loglik`. Priors and ties say how values are found, so they are nothing to given ones."""
    values = {name: ERROR_OPTIONS[name].start for name in ERROR_OPTIONS if name in options}
    return {name: one for name, one in options.items() if name not in ("prior", "tie")} | values | {"noise": 1e-3}


def simulated(model, panel, options):
    """Every factor is drawn, so an earlier stage matters only where it is the curve."""
    options = at_values(options)
    given, _ = options.pop("given", None), options.pop("initial")
    options |= {"curve": given} if given and is_the_curve(model, given) else {}
    return jax.eval_shape(lambda key: tj.simulate(model, panel.instruments, panel, key=key, **options), 0)


def at_start(*arguments, **options):
    likelihood = tj.Likelihood(*arguments, **options)
    return likelihood.loglik(likelihood.start)


def is_refused(name, option):
    case = CASES[name]
    refused = {
        "curve": not case.model.takes_curve,
        "given": not case.earlier,
        "loss": name in ("common-factors with CDS", "common-factors on a curve"),
    }
    return refused.get(option, False)


def test_the_table_has_every_model_and_the_manual_every_refusal():
    assert {case.model.name for case in CASES.values()} == set(model_classes())
    manual = (ROOT / "docs/limits.md").read_text()
    assert all(f"| {row}" in manual for _, row in REFUSALS.values())


def check_every_way_in(name, *chosen):
    model, panel, options = request_of(name, *chosen)
    posed = posed_by_fit(model, panel, **options)
    likelihood = tj.Likelihood(model, panel, **options)
    assert list(likelihood.names) == posed.free_names
    assert_same(likelihood._problem, posed.problem)
    np.testing.assert_array_equal(likelihood.start, posed.starts[0])

    with stopped_at("fitting.estimate", "searched") as seen:
        tj.estimate(model, panel, **options)
    assert seen[0].free == posed.space.free
    assert_same(seen[1], posed.problem)
    np.testing.assert_allclose(seen[2].x, posed.starts, rtol=1e-12)

    with stopped_at("fitting.pure", "filtered_loglik") as seen:
        tj.loglik(model, panel, **at_values(options))
    assert_same(seen[2], posed.problem)

    whole = unsearched(posed)
    early = dataclasses.replace(whole, panel=whole.panel.select(end=DATES[-4]))
    with stopped_at("analysis.distributions", "run_pass") as seen:
        early.extend(panel, **{key: options[key] for key in {"curve", "given"} & set(options)})
    assert_same(seen[1], posed.problem)
    np.testing.assert_array_equal(flat(seen[0].model), flat(whole.model))

    assert jax.eval_shape(filtered_loglik, whole.model, errors_of(whole), posed.problem).shape == ()
    drawn = simulated(model, panel, options)
    assert drawn.names == panel.names and drawn._inputs.keys() == panel._inputs.keys()
    return posed


@pytest.mark.parametrize(("name", "option"), CELLS)
def test_each_way_in_poses_the_same_problem_or_gives_the_same_refusal(name, option):
    if not is_refused(name, option):
        check_every_way_in(name, option)
        return
    model, panel, options = request_of(name, option)
    for way in (tj.fit, tj.estimate, at_start, functools.partial(tj.loglik, noise=1e-3)):
        with pytest.raises(tj.InputError, match=REFUSALS[option][0]):
            way(model, panel, **options)


@pytest.mark.parametrize("name", CASES)
def test_all_options_at_once_have_a_gradient_and_a_posterior(name):
    chosen = [option for option in OPTIONS if not is_refused(name, option)]
    posed = check_every_way_in(name, *(one for one in chosen if one != "given" or "curve" not in chosen))
    assert jax.eval_shape(evaluate, posed.space, posed.problem, posed.starts[0]).gradient.shape == posed.starts[0].shape
    density = Density.of(posed, np.asarray(posed.space.values), np.zeros((1, len(posed.model.factor_names()))))
    assert jax.eval_shape(lambda u: density(from_search(density, u)), posed.starts[0]).shape == ()


@pytest.mark.parametrize("name", CASES)
def test_every_model_has_scenarios_and_values_a_book_on_shifted_curves(name):
    """Under every input by date that it takes. All is traced, but for the few numbers that set the paths up."""
    inputs = [option for option in ("curve", "loss", "lower_bound", "meetings") if not is_refused(name, option)]
    if name.startswith("common-factors"):  # whose CDS take no loss by date
        inputs = [option for option in inputs if option in ("curve", "lower_bound")]
    model, panel, options = request_of(name, *inputs)
    origin = AsOf.of(unsearched(posed_by_fit(model, panel, **options)), DATES[12])
    book = [tj.Swap("A", 0.03, "2000-05-17", "2005-05-17", fixings={"2000-11-17": 0.03}), "overnight"]
    book += [tj.CDS("B", 0.01, "2004-06-20", issuer=panel.instruments[-1].issuer)] * (origin.credit is not None)
    with stopped_at("analysis.matching", "linearised") as seen:
        Match.of(origin)
    pricing, size = seen[0].pricing, len(origin.state)
    assert jax.eval_shape(lambda: _linearised(pricing, seen[1], origin.state, seen[2]))[1].shape == (len(seen[1]),)

    instruments, schedules = as_flows([*panel.instruments, *as_instruments(book)], DATES[:2])
    quotes = jax.eval_shape(lambda: _along(pricing, instruments, np.arange(2.0), schedules, np.ones((4, 2, size))))
    assert quotes.shape == (4, 2, len(instruments))

    drawing = Drawing(origin, clock := Clock.of(origin, 2, None), "physical", False, 0, None)
    accrued = jax.eval_shape(_accrued, pricing, np.ones((4, size)), np.ones((4, 2 * size)), clock.dt)
    assert accrued.shape == (4, 1 + len(drawing.issuers))
    with (
        pytest.raises(tj.InputError, match="not free of arbitrage") if model.name == "dns" else contextlib.nullcontext()
    ):
        Drawing(origin, clock, "risk-neutral", False, 0, None)
