"""`Fit.sample`, `termjax sample`, and the analyses that take a posterior."""

import dataclasses
import re
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy

import termjax as tj
from experiments import posterior as experiment
from termjax.analysis.checks import sampling
from termjax.analysis.posterior.diagnostics import on_priors
from termjax.cli.main import main
from termjax.estimation.record import all_entries
from termjax.estimation.sampling import nuts
from termjax.estimation.sampling.record import Draws, Rival, Settings
from termjax.fitting.posterior.result import as_posterior
from termjax.models import model_classes

pytestmark = pytest.mark.slow
SAVED, YIELDS = Path(__file__).parents[1] / "saved_fits", ["zero_1Y", "zero_5Y", "zero_10Y"]
TRUTH = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
MONTHLY, SHORT = {"dt": 1 / 12, "initial": "stationary"}, {"draws": 40, "chains": 2, "warmup": 40}


@pytest.fixture(scope="module")
def panel():
    return tj.simulate(TRUTH, YIELDS, pd.date_range("2000", periods=126, freq="ME"), noise=5e-4, dt=1 / 12)


@pytest.fixture(scope="module")
def fit(panel):
    return tj.fit(tj.models.Vasicek(), panel.select(end=panel.dates[119]), **MONTHLY)


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.sample(draws=600)


def with_draws(fit, values, **changes):
    """A posterior of these draws [chain, draw, parameter]."""
    none, size = np.zeros(values.shape[:2]), values.shape[2]
    about = Settings(len(values), 100, 0, 0.8), [""] * size, [0.0] * size, [], fit.panel.dates[-1], ()
    return as_posterior(fit, Draws(values, none, none, none > 0, none, none, *about)._replace(**changes))


def at_estimates(fit, draws=64):
    return with_draws(fit, np.tile([all_entries(fit)[name] for name in fit.free_names], (1, draws, 1)))


def test_the_draws_are_those_of_a_quadrature_over_the_likelihood(fit):
    held = {"kappa": 0.3, "sigma": 0.01, "price_of_risk": -0.2, "theta": 0.04}
    short = tj.fit(tj.models.Vasicek(), fit.panel.select(end=fit.panel.dates[9]), fix=held, **MONTHLY)
    grid = np.linspace(1e-4, 1.6e-3, 301)
    logs = np.array([tj.loglik(TRUTH, short.panel, noise=noise, **MONTHLY) for noise in grid])
    weights = scipy.special.softmax(logs + scipy.stats.t(3, 1e-6, 0.01).logpdf(grid))
    mean, found = weights @ grid, short.sample().draws["noise"]
    deviation = np.sqrt(weights @ (grid - mean) ** 2)
    assert abs(found.mean() - mean) < 0.1 * deviation and found.std() == pytest.approx(deviation, rel=0.1)


def test_the_chains_pass_their_checks_and_agree_with_arviz_and_with_the_standard_errors(fit, posterior):
    arviz, table = pytest.importorskip("arviz"), posterior.diagnostics
    assert posterior.checks == fit.checks and posterior.divergences < 24 and posterior.draws.shape == (2400, 5)
    handed = posterior.to_arviz()
    for column, theirs in {"r_hat": arviz.rhat(handed), "ess": arviz.ess(handed)}.items():
        np.testing.assert_allclose(table[column], [float(theirs[name]) for name in table.index], rtol=1e-2)
    errors = np.sqrt(np.diag(fit.covariance("hessian")))
    np.testing.assert_allclose(posterior.parameters["std"], errors, rtol=0.2)
    assert (table.prior_weight < 0.2).all()
    head = posterior.summary().partition("Model:")[0]
    assert all(word in head for word in ("R-hat:", "Effective:", "Divergences:")) and "quasi" not in str(
        posterior.notes
    )


def test_a_priors_effect_is_that_of_a_normal_posterior():
    draws = scipy.stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[
        :, None
    ]  # a prior of 1 ± 2 has a quarter of the weight
    effects = on_priors(draws, -((draws[:, 0] - 1) ** 2) / 8)
    assert (effects["prior_weight"][0], effects["prior_shift"][0]) == pytest.approx((0.25, 0.25), abs=0.005)


def test_bands_are_the_quantiles_of_a_plain_loop_over_the_draws(fit, posterior):
    """Given the parameters a premium under vasicek is one number, and a forecast is normal."""
    premia, forecasts = [], []
    for kappa, theta, sigma, price, noise in posterior.draws.to_numpy()[::4]:
        model = tj.models.Vasicek(kappa=kappa, theta=theta, sigma=sigma, price_of_risk=price)
        own = dataclasses.replace(fit, model=model, noise_values={"noise": noise})
        premia.append(float(tj.price(model, "zero_10Y", [theta])[0]) - theta)
        forecasts += [own.forecast(60, "zero_5Y").iloc[-1].to_numpy()[:2]] if len(premia) % 4 == 0 else []
    found = tj.analysis.term_premium(posterior, "10Y", alpha=0.1).iloc[-1].droplevel("tenor")
    expected = [np.mean(premia), *np.quantile(premia, [0.05, 0.95])]
    np.testing.assert_allclose(found[["premium", "lower", "upper"]], expected, atol=0.3 * np.std(premia))
    ahead = posterior.forecast(60, "zero_5Y", alpha=0.1, below=0.03).iloc[-1].droplevel("instrument")
    below = scipy.stats.norm(*np.transpose(forecasts)).cdf([[ahead.lower], [ahead.upper], [0.03]]).mean(axis=1)
    np.testing.assert_allclose(below, [0.05, 0.95, ahead.below], atol=0.015)
    paths = posterior.scenarios(8000, 5, dt=1.0, noise=True).quotes("zero_5Y")[:, -1, 0]
    np.testing.assert_allclose(np.quantile(paths, [0.05, 0.95]), ahead[["lower", "upper"]], atol=0.12 * ahead["std"])
    assert ahead["std"] > fit.forecast(60, "zero_5Y")["std"].iloc[-1, 0]
    half_life = tj.analysis.delta_method(posterior, lambda model: jnp.log(2) / model.kappa[0]).iloc[0]
    assert half_life.estimate == pytest.approx(np.mean(np.log(2) / posterior.draws["kappa[0]"]))
    assert posterior.economics.estimate.filter(like="half-life").iloc[0] == pytest.approx(half_life.estimate, rel=0.01)


def test_where_the_draws_are_all_alike_the_factors_alone_make_the_bands(fit):
    alike, known = at_estimates(fit, 512), 0 * fit.covariance()
    for smoothed in (False, True):
        found, expected = (tj.analysis.states(own, smoothed=smoothed) for own in (alike, fit))
        assert np.abs((found - expected).to_numpy() / expected["std"].to_numpy()).max() < 0.03
    period = [("2003-01", "2004-01")]
    found, expected = tj.analysis.yield_changes(alike, period), tj.analysis.yield_changes(fit, period, covariance=known)
    pd.testing.assert_frame_equal(found, expected, atol=1e-7)
    pd.testing.assert_frame_equal(
        alike.forecast(3, path={"zero_1Y": 0.05}), fit.forecast(3, path={"zero_1Y": 0.05}), atol=2e-5
    )
    with pytest.raises(tj.InputError, match="come from its draws"):
        tj.analysis.fitted(alike, alpha=0.1, covariance="hessian")


@pytest.mark.filterwarnings("ignore::termjax.errors.TermjaxWarning")
@pytest.mark.parametrize("name", [*model_classes(), "format-4", "format-5"])
def test_every_models_posterior_gives_its_fits_answers_at_the_estimates(name, unoptimised):
    fit = tj.load_fit(SAVED / name)
    found, expected = tj.analysis.fitted(at_estimates(fit, 32), alpha=0.1), fit.fitted
    is_inside = (found["lower"] <= expected + 1e-6) & (expected - 1e-6 <= found["upper"])
    assert (is_inside | expected.isna()).to_numpy().mean() > 0.97


def test_a_run_that_is_cut_short_goes_on_as_if_it_had_not_been(fit, tmp_path, monkeypatch):
    whole, advance, made = fit.sample(**SHORT), nuts.Chains.advance, []

    def cut_short(chains, *arguments):
        made.append(chains.trace.length)
        if len(made) == 4:
            raise KeyboardInterrupt
        advance(chains, *arguments)

    monkeypatch.setattr(nuts.Chains, "advance", cut_short)
    with pytest.raises(KeyboardInterrupt):
        fit.sample(**SHORT, out=tmp_path)
    with pytest.raises(tj.InputError, match="no finished posterior"):
        tj.load_posterior(tmp_path)
    pd.testing.assert_frame_equal(fit.sample(**SHORT, out=tmp_path).draws, whole.draws, check_exact=True)
    assert made[4] == made[3] > 0
    longer = fit.sample(**SHORT | {"draws": 50}, out=tmp_path)
    np.testing.assert_array_equal(longer.draws.loc[1][:40], whole.draws.loc[1])
    assert made[-2:] == [80, 85] and tj.load_posterior(tmp_path).summary() == longer.summary()
    with pytest.warns(tj.TermjaxWarning, match="start afresh"):
        assert not fit.sample(**SHORT, seed=1, out=tmp_path).draws.equals(whole.draws)


def test_a_saved_posterior_outlasts_new_dates_but_not_a_new_fit(fit, posterior, panel, tmp_path):
    posterior.save(tmp_path)
    fit.extend(panel).save(tmp_path)
    later = tj.load_posterior(tmp_path)
    assert len(tj.analysis.states(later)) == 126 and "rest on the quotes to 2009-12-31" in str(later.notes)
    with pytest.raises(tj.InputError, match="holds another fit"):
        fit.sample(out=tmp_path)
    (table := tmp_path / "posterior/draws.csv").write_text(table.read_text()[:-50])
    with pytest.raises(tj.InputError, match=r"truncated.*termjax sample"):
        tj.load_posterior(tmp_path)
    tj.fit(tj.models.Vasicek(), panel, **MONTHLY).save(tmp_path)
    with pytest.raises(tj.InputError, match="an earlier fit"):
        tj.load_posterior(tmp_path)


def test_the_commands(fit, tmp_path, capsys):
    fit.save(folder := tmp_path / "fit")
    sample = ["sample", str(folder), "--chains=2", "--warmup=60"]
    assert main([*sample, "--draws=100"]) == 3
    more = re.search(r"effective-draws: .*?--draws\s+(\d+)", capsys.readouterr().out, re.DOTALL)[1]
    assert main([*sample, f"--draws={more}"]) == 0
    capsys.readouterr()
    for command in (
        ["forecast"],
        ["changes"],
        ["report"],
        ["scenarios", "--years=1", f"--out={tmp_path / 'paths.csv'}"],
    ):
        assert main([*command, str(folder), "--posterior"]) == 0
    assert (
        tj.to_csv(tj.load_posterior(folder).forecast().stack("instrument", future_stack=True))
        in capsys.readouterr().out
    )
    assert "Divergences" in (folder / "posterior/report.html").read_text() and not (folder / "report.html").exists()
    shutil.rmtree(folder / "posterior")
    assert main(["forecast", str(folder), "--posterior"]) == 2 and "termjax sample" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [{"draws": 3}, {"draws": 10**6}, {"chains": 0}, {"chains": 1000}, {"target_accept": 1}, {"seed": -1}]
)
def test_a_count_past_its_limit_is_refused(fit, options):
    with pytest.raises(tj.InputError):
        fit.sample(**options)


def test_each_check_on_the_chains_fails_when_it_should(fit):
    good = 1 + 0.01 * np.random.default_rng(0).normal(size=(4, 500, 5))
    chain = np.arange(4)[:, None, None]

    def failed(values, **changes):
        return set(with_draws(fit, values, **changes).checks) & set(sampling.CHECKS)

    assert not failed(good) and not failed(good, rivals=[Rival([1.0] * 5, 0.5), Rival([2.0] * 5, 0.01)])
    assert failed(good, rivals=[Rival([1, 1, 2, 1, 1], 0.3)]) == {"second-peak"}
    assert failed(good + (chain == 0)) == {"second-peak", "r-hat", "effective-draws"}
    assert "r-hat" in failed(good + 0.005 * (chain == 0)) and failed(good[:, :90]) >= {"effective-draws"}
    assert failed(good, divergent=good[..., 0] > 1.02) == {"divergences"}
    assert failed(0 * good) >= {"r-hat", "effective-draws"}


class Mirrored(tj.Model):
    """Its two peaks differ in the sign of `root`, and its own starts find both."""

    root: float = tj.parameter(scale=0.2)

    def physical(self):
        return tj.Dynamics([0.3], [0.012], [0.01])

    def risk_neutral(self):
        return tj.Dynamics([0.3], [0.3 * self.root**2], [0.01])

    def short_rate(self):
        return tj.Loading(0.0, [1.0])

    def guess(self, sample):
        return [{"root": 0.2}, {"root": -0.2}]


class Normalised(Mirrored):
    def normalised(self):
        return dataclasses.replace(self, root=float(abs(self.root)))  # which JAX cannot trace


def test_a_peak_that_no_chain_visits_fails_a_check_unless_a_prior_or_the_normal_form_settles_it(fit):
    text = tj.fit(Mirrored(), fit.panel, **MONTHLY).sample(**SHORT).checks["second-peak"]
    prior = {"root": tuple(map(float, re.search(r'"root": \((\S+), (\S+)\)', text).groups()))}
    assert "50% of the posterior" in text
    assert "second-peak" not in tj.fit(Mirrored(), fit.panel, prior=prior, **MONTHLY).sample(**SHORT).checks
    settled = tj.fit(Normalised(), fit.panel, **MONTHLY).sample(**SHORT)
    assert "second-peak" not in settled.checks and (settled.draws.root > 0).all()


def test_daily_premia_are_sampled_on_their_month_ends_and_their_table_goes_with_an_update(tmp_path, capsys):
    days = pd.bdate_range("2000", "2003-01-10")
    daily = tj.simulate(TRUTH, YIELDS, days, noise=5e-4, persistence=0.9, dt="calendar")
    options = {"model": tj.models.Vasicek(), "initial": "stationary", "tenors": "5Y"}
    tj.premia(daily.select(end="2002"), **options).save(tmp_path / "daily")
    assert main(["sample", str(tmp_path / "daily"), "--draws=20", "--chains=1", "--warmup=20"]) == 3
    monthly = tj.premia(daily.select(end="2002").resample("month"), **options).fit.sample(20, 1, warmup=20)
    pd.testing.assert_frame_equal(tj.load_posterior(tmp_path / "daily").draws, monthly.draws)
    assert len(pd.read_csv(table := tmp_path / "daily/posterior/premia.csv")) == len(days) - 8
    daily.to_frame().to_csv(tmp_path / "new.csv")
    assert main(["update", str(tmp_path / "daily"), str(tmp_path / "new.csv"), "--units=decimal"]) == 0
    assert not table.exists() and main(["report", str(tmp_path / "daily"), "--posterior"]) == 0
    assert len(pd.read_csv(table)) == len(days) and "r-hat" in (table.parent / "report.html").read_text()


def test_a_corrected_fit_is_refused(fit):
    with pytest.raises(tj.InputError, match="undo this fit's bias correction"):
        dataclasses.replace(fit, _corrected=True).sample()


def test_a_filter_that_approximates_says_so():
    posterior = tj.load_fit(SAVED / "cir").sample(20, 1, warmup=20)
    assert "quasi-posterior: the factors are not Gaussian" in posterior.notes[0] and "Hessian" in posterior.notes[0]


def test_the_experiment_is_calibrated(tmp_path):
    experiment.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "calibration.csv", index_col=0)
    assert len(table) == 10 and table.p_value.min() > 0.001 and 82 < table["in the central 90%"].mean() < 97
    assert list(pd.read_csv(tmp_path / "ten_years.csv", index_col=0)) == ["delta method", "posterior"]
