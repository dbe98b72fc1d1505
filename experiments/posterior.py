"""Whether the sampler draws from the posterior, and whether its bands cover where the delta method's do not.

Each panel has one short chain, and every fit starts from its own data.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy

import termjax as tj
from experiments import coverage, credit, macro
from experiments.common import Page
from termjax.estimation.reported import trusted_kind
from termjax.modelling.entries import entries

CHAIN = {"draws": 256, "chains": 1, "warmup": 150, "progress": False}
_NOISE = 1e-3, 3e-4  # its prior's mean and deviation
_RANKS, _BINS, _THINNING = 100, 5, 5


class LevelAndSlope(tj.Model):
    """A user's linear model. Its scales are such that its weak priors give plausible panels."""

    default_initial: ClassVar[str] = "stationary"

    kappa: np.ndarray = tj.parameter(start=[[0.3, 0.0], [0.0, 0.6]], scale=0.2, shape=(2, 2))
    theta: np.ndarray = tj.parameter(start=0.0, scale=0.01, shape=(2,))
    sigma: np.ndarray = tj.parameter(start=0.01, lower=0.0, scale=0.001, shape=(2,))

    def physical(self) -> tj.Dynamics:
        return tj.Dynamics(self.kappa, self.kappa @ self.theta, self.sigma)

    def risk_neutral(self) -> tj.Dynamics:
        return tj.Dynamics([0.0, 0.6], [0.0, 0.0], self.sigma)

    def short_rate(self) -> tj.Loading:
        return tj.Loading(0.04, [1.0, 1.0])


def from_the_prior(random: np.random.Generator) -> tuple[LevelAndSlope, float]:
    """As the manual states the priors, and with no code of the sampler's."""
    while np.linalg.eigvals(kappa := 3 * 0.2 * random.standard_t(3, (2, 2))).real.min() <= 0:
        pass
    theta, sigma = 3 * 0.01 * random.standard_t(3, 2), 10 * 0.001 * np.abs(random.standard_t(3, 2))
    noise = scipy.stats.truncnorm((1e-6 - _NOISE[0]) / _NOISE[1], np.inf, *_NOISE).rvs(random_state=random)
    return LevelAndSlope(kappa=kappa, theta=theta, sigma=sigma), float(noise)


def ranks(seed: int) -> pd.Series:
    """Of the truth among the draws. They are uniform if the draws are the posterior's (Talts and others 2018)."""
    truth, noise = from_the_prior(np.random.default_rng([1, seed]))
    panel = coverage.drawn(truth, ("zero_3M", "zero_2Y", "zero_5Y"), 64, seed, noise, 1 / 4)[0]
    fit = tj.fit(LevelAndSlope(), panel, dt=1 / 4, prior={"noise": _NOISE}, progress=False)
    draws = fit.sample(**CHAIN | {"draws": _THINNING * (_RANKS - 1), "seed": seed}).draws[::_THINNING]
    true = pd.Series(entries(truth) | {"noise": noise})

    def slowest(values: pd.Series) -> float:
        return np.linalg.eigvals(values.filter(like="kappa").to_numpy().reshape(2, 2)).real.min()

    draws["slowest speed"], true["slowest speed"] = draws.apply(slowest, axis=1), slowest(true)
    return (draws < true).sum()


def calibration(page: Page, panels: int) -> None:
    found = pd.DataFrame(map(ranks, range(panels)))
    counts = found.apply(lambda own: np.bincount(own * _BINS // _RANKS, minlength=_BINS)).T
    counts["p_value"] = scipy.stats.chisquare(counts, axis=1).pvalue
    counts["in the central 90%"] = 100 * ((found >= 5) & (found < 95)).mean()
    page.table("calibration", f"The truth's rank among the draws, by fifths, over {panels} panels", counts)


Judge = Callable[[tj.Fit | tj.Posterior], dict[str, float]]


def near_a_unit_root(months: int, seed: int) -> tuple[tj.Fit, Judge]:
    """The panels of `coverage.rate_bands`."""
    model = coverage.NEAR_UNIT_ROOT
    panel, states = coverage.drawn(model, coverage.YIELDS, months + 60, seed, 5e-4, 1 / 12)
    fit = tj.fit(tj.models.AFNS(), panel.select(end=panel.dates[months - 1]), progress=False, **coverage.MONTHLY)
    truth = dataclasses.replace(fit, model=model, state_values=states.to_numpy()[:months])
    premium, later = tj.analysis.term_premium(truth, "10Y")["premium"], panel.to_frame()[["zero_10Y"]][-1:]

    def judged(result: tj.Fit | tj.Posterior) -> dict[str, float]:
        uncertain = {"parameter_uncertainty": True} if result is fit else {}
        return {
            "term premium": coverage.inside(tj.analysis.term_premium(result, "10Y", alpha=0.1), premium),
            "forecast": coverage.inside(result.forecast(later.index, "zero_10Y", alpha=0.1, **uncertain), later),
        }

    return fit, judged


def macro_responses(seed: int) -> tuple[tj.Fit, Judge]:
    """The panels of `macro.on_simulations`."""

    def judged(result: tj.Fit | tj.Posterior) -> dict[str, float]:
        ends = tj.analysis.impulse_responses(result, 60, "zero_10Y", alpha=0.1)
        ends = ends.xs(macro.TRUTH.macro[0], axis=1, level=1)
        true = {steps: pd.Series([macro.true_response(macro.TRUTH, steps)]) for steps in (12, 60)}
        return {f"after {steps} months": coverage.inside(ends.loc[[steps]], own) for steps, own in true.items()}

    return tj.fit(tj.models.DNS(), macro.simulated(macro.TRUTH, seed), dt=macro.STEP, progress=False), judged


def hazard_at_zero(seed: int) -> tuple[tj.Fit, Judge]:
    """The panels of `credit.coverage`, for the bank whose factors often touch zero."""
    truth, dates = tj.models.Hazard.published("bank"), pd.date_range("2008-01-04", periods=418, freq="7D")
    panel, states = tj.simulate(truth, credit.TENORS, dates, key=seed, noise=3e-4, return_states=True)
    fit = tj.fit(tj.models.Hazard(loss=truth.loss), panel, curve=credit.RATE, progress=False)
    true, chances = pd.Series(entries(truth)), pd.Series(np.ravel(tj.price(truth, ["pd_5Y"], states)))

    def judged(result: tj.Fit | tj.Posterior) -> dict[str, float]:
        ends = tj.analysis.estimates(result, alpha=0.1, covariance=trusted_kind(fit) if result is fit else None)
        ends = ends.loc[list(fit.free_names)].drop("noise")
        inside = 100.0 * ((ends.lower <= true[ends.index]) & (true[ends.index] <= ends.upper))
        bands = tj.analysis.credit_risk(result, ["5Y"], alpha=0.1).xs("physical_pd_5Y", axis=1, level=1)
        by_name = inside.groupby(lambda name: name.partition("[")[0]).mean().to_dict()
        return by_name | {"physical_pd_5Y": coverage.inside(bands, chances)}

    return fit, judged


#: By name: from a seed to a fit and its judge; and how many panels.
CASES: dict[str, tuple[Callable[[int], tuple[tj.Fit, Judge]], int]] = {
    "ten_years": (functools.partial(near_a_unit_root, 120), 100),
    "thirty_years": (functools.partial(near_a_unit_root, 360), 100),
    "responses": (macro_responses, 100),
    "hazard": (hazard_at_zero, 20),
}


def side_by_side(page: Page, name: str, panels: int) -> None:
    rows = {}
    for seed in range(panels):
        fit, judged = CASES[name][0](seed)
        posterior = fit.sample(**CHAIN, seed=seed)
        chain = {
            "divergent": 100 * posterior.divergences / len(posterior.draws),
            "ess": posterior.diagnostics.ess.min(),
        }
        rows["delta method", seed], rows["posterior", seed] = judged(fit), judged(posterior) | chain
    table = pd.DataFrame(rows).T.groupby(level=0).mean().T
    page.table(name, f"Percentage of 90% bands that cover over {panels} panels: {name.replace('_', ' ')}", table)


def main(argv: list[str] | None = None) -> None:
    page = Page("posterior", __doc__, argv)
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        calibration(page, 25 if page.quick else 300)
        for name, (_, panels) in list(CASES.items())[: 1 if page.quick else None]:
            side_by_side(page, name, 1 if page.quick else panels)


if __name__ == "__main__":
    main()
