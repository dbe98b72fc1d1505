"""The `Fit`: an estimate with labels on."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from jaxtyping import Array

from termjax.analysis import bias, extension, forecasts, inference, sensitivity
from termjax.analysis.checks import checks
from termjax.analysis.distributions import not_reproduced
from termjax.analysis.economics import economics
from termjax.analysis.history import Instruments
from termjax.analysis.horizons import Steps
from termjax.analysis.origin import AsOf
from termjax.analysis.prices import prices_on
from termjax.analysis.tables import by_date, criteria, error_table, parameter_table
from termjax.data.arrivals import Entry
from termjax.data.merging import Rules
from termjax.data.panel import Date, Panel
from termjax.errors import ChangedCodeWarning, warn
from termjax.estimation.error_options import garch_in
from termjax.estimation.problem import State
from termjax.estimation.record import Estimate, series_noises, series_values
from termjax.fitting import loading, machine, storage
from termjax.fitting.posterior import sample, store
from termjax.fitting.posterior.result import Posterior, as_posterior, make_room
from termjax.fitting.scenarios import Scenarios, scenarios
from termjax.progress import progress_line
from termjax.reporting.summary import for_notebook, summary


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimate):
    """The result of `fit`.

    Attributes:
        model: the model at the estimates, for `loglik` and `simulate`. It does not know the panel's conventions.
        panel: the quotes that were used.
        given: the earlier stage, or None.
        loglik: the maximised log-likelihood.
        converged: whether the gradient test was met.
        status: how the search ended, in words.
        notes: what the reader should know, as at the foot of the summary.
        priors: by name, each prior's `mean` and `deviation`; its target's `estimate` and `std_error`; and its `weight`,
            from 0 where the data alone decide that estimate to 1 where the prior does.
        options: the keywords of `fit` that define the estimate, with `noise` filled in.
        evaluations: how many times the search computed the likelihood.
        free_names: the paths of the estimated parameters.
        bound_names: those of them that ended at a bound.
        at_kink: whether the gradient test was met only by gradients that cancel.
        extended: whether dates were added, or the speeds corrected, without estimating again.
    """

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter and noise by path: `estimate`, `std_error`, `t`, and a `note` if it has no standard error."""
        return parameter_table(self)

    @property
    def checks(self) -> dict[str, str]:
        """For each check that the fit fails, its code and a text: the figure, what not to rely on, and a remedy."""
        return checks(self)

    @property
    def economics(self) -> pd.DataFrame:
        """The long-run short rate, half-lives, the mean ten-year premium and mean hazards, for this stage's factors.

        Each `quantity` is a row, with its `estimate`, a 95% interval from `lower` to `upper`, its `unit` and a `note`.
        """
        return economics(self)

    @property
    def states(self) -> pd.DataFrame:
        """The filtered factors by date, an earlier stage's included."""
        return by_date(self, self.state_values, self.model.factor_names())

    @property
    def fitted(self) -> pd.DataFrame:
        """The model's quotes at the filtered factors, in decimals, by date and instrument."""
        return by_date(self, self.fitted_values, self.panel.names)

    @property
    def errors(self) -> pd.DataFrame:
        """Statistics of the observed less the fitted quotes, with one row an instrument.

        The columns are the `mean`, `std` and absolute `max`; their `unit`, which is bp for rates and percent for
        prices; the first autocorrelation, `auto`; and the percent of the quotes' variance that is `explained`.
        """
        return error_table(self)

    @property
    def noise(self) -> pd.Series:
        """The standard deviation of each instrument's measurement error, in decimals."""
        return pd.Series(series_noises(self), name="noise").rename_axis("instrument")

    @property
    def persistence(self) -> pd.Series:
        """The correlation of each instrument's error with that of the row before: zero, unless the fit allowed one.

        In a fit from `premia` it is that of a month, whatever the rows.
        """
        names = pd.Index(self.panel.names, name="instrument")
        return pd.Series(series_values(self).get("persistence", 0.0), names, name="persistence")

    @property
    def volatility(self) -> pd.Series | None:
        """The estimates of a moving volatility by path, for `loglik` and `simulate`; None if it is constant."""
        values = garch_in(series_values(self))
        return None if values is None else pd.Series(values, name="volatility").rename_axis("parameter")

    @property
    def left_out(self) -> pd.DataFrame:
        """The values that were sent to `extend` and are not used: `date`, `series`, `value`, `reason` and `forecast`.

        The reason is "units", "spike", "date", or "waiting" for a survey or a macro value that has no row yet.
        """
        table = pd.DataFrame(self._arrivals.left_out if self._arrivals else [], columns=Entry._fields)
        return table[["date", "series", "value", "reason", "forecast"]].astype({"value": float, "forecast": float})

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts this stage's estimates, noises included."""
        return criteria(self)["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the dates that have a quote as the sample size."""
        return criteria(self)["bic"]

    def covariance(self, kind: str | None = None, *, lags: int | None = None) -> pd.DataFrame:
        """The covariance of the estimates.

        Args:
            kind: "sandwich", "hessian" or "outer-product"; "newey-west", a sandwich robust to serial correlation; or
                "staged", which also carries the uncertainty of earlier stages, and has rows for their estimates too. By
                default, the one reported.
            lags: how many dates apart scores may be correlated, for the last two kinds. By default Andrews' choice.

        Returns:
            A square table by the paths of the estimated parameters, with NaN for those at a bound or not identified.

        Raises:
            InputError: when the kind is unknown or takes no `lags`, or is "staged" for a fit with no earlier stage.
        """
        return inference.covariance(self, kind, lags=lags)

    def conf_int(self, alpha: float = 0.05, *, covariance: inference.Covariance = None) -> pd.DataFrame:
        """Normal confidence intervals for the estimates.

        Args:
            alpha: one less the intervals' coverage.
            covariance: a kind that `Fit.covariance` knows, or a matrix labelled by parameter, such as a bootstrap's. By
                default, the one reported.

        Returns:
            A table by estimated parameter, with the columns `lower` and `upper`; NaN where there is no standard error.

        Raises:
            InputError: when `alpha` is not between 0 and 1, the kind is refused, or the matrix lacks an estimate.
        """
        table = inference.estimates(self, covariance=covariance, alpha=alpha)[["lower", "upper"]]
        return table.loc[list(self.free_names)]

    def profile(
        self, name: str, values: Iterable[float] | None = None, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """The profile likelihood: one parameter fixed at each of `values`, and the others estimated again.

        Args:
            name: the parameter's path, such as `"kappa[0]"`.
            values: by default they span three standard errors each side of the estimate, within its bounds.
            progress: whether to show progress; by default, on a terminal.

        Returns:
            A table indexed by the value. The columns are `loglik`, the likelihood-ratio `statistic` and its `p_value`,
            `converged`, and the other estimates. The statistic includes any priors.

        Raises:
            InputError: when the parameter is unknown or tied to another, a value is outside its bounds, there are
                neither `values` nor a standard error, or the fit is `extended`.
        """
        cpu = machine.devices(None, prefer_cpu=True)[0]
        with machine.using(cpu), progress_line("Profiling", progress) as report:
            return sensitivity.profile(self, name, values, report)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        *,
        seed: int = 0,
        warmup: int = 200,
        target_accept: float = 0.8,
        out: str | os.PathLike | None = None,
        device: jax.Device | str | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior of this stage's parameters by NUTS, with the fit's options and priors.

        A parameter that has no prior gets a weak one, which the summary lists. The filter integrates out the factors,
        so this is a quasi-posterior unless the model is linear and Gaussian. It uses every quote that the fit has, or
        the month ends of a fit from `premia`.

        Args:
            draws: of each chain, from 20 to 100,000.
            chains: how many. They run on all the cores.
            seed: the same seed gives the same draws, however many are asked for.
            warmup: the transitions that tune each chain first, and are not kept.
            target_accept: the rate of acceptance that the step size is tuned to. A higher one has fewer divergences.
            out: the fit's folder, to save the chains in as they go. The same call then resumes them, or adds to them.
            device: by default the CPU. On "gpu" the chains go in step, which only many of them repay.
            progress: whether to show progress; by default, on a terminal.

        Returns:
            The `Posterior`. See its `checks` first.

        Raises:
            InputError: when a count is past its limit, `out` holds another fit or cannot be written to, the code of
                your own model has changed, the fit is `bias_corrected`, or the posterior has no finite density.

        Examples:
            ```python
            model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
            panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
            posterior = tj.fit(tj.models.Vasicek(), panel, dt=1 / 12).sample(draws=500)
            print(tj.analysis.term_premium(posterior, ["10Y"], alpha=0.1).tail())
            ```
        """
        settings = sample.checked_settings(draws, chains, warmup, seed, target_accept)
        sample.require_uncorrected(self)
        chosen, place = machine.devices(device, prefer_cpu=True)[0], None if out is None else Path(out)
        if place is not None:
            make_room(self, place)
        posterior = as_posterior(self, sample.sample(self, int(draws), settings, place, chosen, progress))
        if place is not None:
            posterior.save(place)
        return posterior

    def forecast(
        self,
        steps: Steps = 1,
        instruments: Instruments | None = None,
        *,
        shock: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        draws: int = 2048,
        seed: int = 0,
        parameter_uncertainty: bool | inference.Covariance = False,
        path: Mapping[str, object] | pd.DataFrame | Panel | None = None,
        origin: Date | None = None,
        below: float | None = None,
    ) -> pd.DataFrame:
        """Forecast the quotes after the last date, or after an earlier one, with bands.

        The bands carry the uncertainty of the last state, of the shocks to come and of the measurement error. They are
        exact for a linear Gaussian model, and otherwise quantiles of simulations. A moving volatility is carried on
        from the last date, and gives them the tails of the fit's one-step errors.

        Args:
            steps: how many rows ahead, at the panel's own pace; or one or several dates, or tenors such as `"3Y"`.
            instruments: any that the model can price, by default the panel's. One that is not quoted has no measurement
                error.
            shock: a scenario: what to add to the last filtered factors, by name.
            alpha: one less the band's coverage.
            draws: how many simulations, 100 or more.
            seed: of the simulations.
            parameter_uncertainty: whether the bands carry that too, as in `analysis.fitted`; or the covariance for it.
            path: later values to take as given, by series: one number for every step, a list from the first step with
                NaN where it is open, or a Series by date. They are news, and no policy: whatever moves with them in the
                model moves here. It needs Gaussian factors, and quotes that bend are linearised along the forecast.
            origin: forecast from the fit's last date on or before this. No later quote is used, though the parameters
                are the fit's own.
            below: a level, in decimals, for the chance that each quote is below it.

        Returns:
            A table by date, in decimals. Each of `["mean"]`, `["std"]`, `["lower"]` and `["upper"]` has one column an
            instrument. So does `["below"]`, if it is asked for.

        Raises:
            InputError: when the dates do not ascend from after the origin, an instrument or a factor is unknown, a
                shock makes a square-root factor negative, `alpha` or `draws` is outside its range, or the model cannot
                be conditioned on the `path`.
        """
        uncertain = False if parameter_uncertainty is None else parameter_uncertainty
        options = draws, seed, None, uncertain, path, below
        return forecasts.forecast(AsOf.of(self, origin), steps, instruments, shock, [alpha], *options)[0]

    def scenarios(
        self,
        paths: int = 10_000,
        steps: int = 12,
        *,
        dt: float | str | None = None,
        measure: str = "physical",
        match_curve: bool = False,
        origin: Date | None = None,
        seed: int = 0,
        noise: bool = False,
        parameter_uncertainty: bool | inference.Covariance = False,
        progress: bool | None = None,
    ) -> Scenarios:
        """Draw paths of the factors, on which any quote or book can be valued.

        Args:
            paths: how many, up to a million.
            steps: how many, up to 20,000 and 200 years. Paths times steps is at most a billion.
            dt: each step's years, or a tenor such as `"1M"`; by default the panel's own step.
            measure: "physical", for forecasts and risk, with any moving volatility; or "risk-neutral", for prices.
            match_curve: whether to add the shift, a function of time alone, that gives back the origin's quotes. Every
                path then starts from the filtered factors, and otherwise from a draw of their distribution.
            origin: start from the fit's last date on or before this. No later quote is used, though the parameters are
                the fit's own.
            seed: the same seed gives the same paths, however many are drawn.
            noise: whether physical paths have the pricing errors of every stage's series too. Without them a book that
                is hedged against the factors shows too little risk.
            parameter_uncertainty: whether physical paths draw their own dynamics about the estimates; or the covariance
                for that, as in `conf_int`.
            progress: whether to show progress; by default, on a terminal.

        Returns:
            The `Scenarios`.

        Raises:
            InputError: when a count is past its limit, the origin is outside the fit's dates, risk-neutral paths are
                asked of `dns` or with `noise` or `parameter_uncertainty`, or no curve gives back the quotes.

        Examples:
            ```python
            model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
            panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
            fit = tj.fit(tj.models.Vasicek(), panel, dt=1 / 12)
            paths = fit.scenarios(1000, steps=5, dt=1.0, measure="risk-neutral", match_curve=True)
            print(paths.martingale_test())
            ```
        """
        options = measure, match_curve, origin, seed, noise, parameter_uncertainty, progress
        return scenarios(self, paths, steps, dt, *options)

    def price(
        self,
        instruments: Instruments | None = None,
        state: State | None = None,
        *,
        date: Date | None = None,
        match_curve: bool = False,
    ) -> pd.Series | pd.DataFrame | Array:
        """Price as the fit does: with its day counts and frequencies, and one date's curve, loss rate and lower bound.

        Args:
            instruments: any that the model can price, by default the panel's. A name takes the conventions of the
                panel's own instrument, or of its longest of that kind. A `Swap` gets the fixings that it lacks.
            state: the factors, or several rows of them; by default the filtered ones of that date.
            date: the fit's last date on or before this is used; by default its last of all.
            match_curve: whether to add the shift that gives back that date's quotes at the filtered factors.

        Returns:
            A Series by instrument, in decimals, or a table with a row for each state. It is an array if JAX is tracing
            the state.

        Raises:
            InputError: when the model cannot price an instrument, the state is invalid, or the date is outside the
                fit's.
        """
        return prices_on(self, instruments, state, date, match_curve)

    def extend(
        self,
        panel: Panel,
        *,
        given: "Fit | None" = None,
        curve: Panel | None = None,
        revise: bool = False,
        accept: bool = False,
    ) -> "Fit":
        """Take in later dates and late values, and filter again without estimating again.

        Each new quote is judged against its forecast. A slip of units, a lone spike or a mistyped date goes to
        `left_out`, with a warning. A move of the whole curve is kept. New bonds join where the bonds share a noise.

        Args:
            panel: the new quotes, in any pieces and any order. It may repeat the fit's own.
            given: the earlier stage, extended. It is not needed if `panel` also holds that stage's new quotes, or if
                that stage covers the new dates already.
            curve: the new dates' riskless quotes, for a fit that discounts by date. `panel` or `given` may bring them.
            revise: whether to take a quote that differs from the fit's own, which is otherwise refused.
            accept: whether to take this panel's quotes even where they would be left out.

        Returns:
            A fit over all the quotes, with the same estimates and standard errors.

        Raises:
            InputError: when the panel brings nothing new or changes a quote, only one of the two panels has a loss rate
                or a lower bound by date, the earlier stage or the curve does not cover the new dates, `given` has other
                estimates, each row is one step and the new ones come faster, the code of your own model has changed, or
                the filter breaks down.
        """
        return as_fit(extension.extend(self, panel, given, curve, Rules(revise, accept)))

    def bias_corrected(self, *, draws: int = 2000, seed: int = 0) -> "Fit":
        """Correct the physical speeds for their small-sample bias, for any model of Gaussian factors.

        It is the inverse bootstrap of Bauer, Rudebusch and Wu (2012), and is cut short where a half-life would pass 100
        years. Prices, shocks, long-run means and standard errors stay as they are.

        Args:
            draws: how many samples the bootstrap simulates, 100 or more.
            seed: of those samples.

        Returns:
            The corrected fit, filtered again. Where prices decide the speeds, as in `vasicek`, or the half-life is at
            that limit already, it is the same fit, with a warning.

        Raises:
            InputError: when the factors are not Gaussian, the fit has surveys or priors or is `extended`, too few steps
                between dates are of like length, or no parameters have the corrected speeds and the same prices.
        """
        corrected = bias.bias_corrected(self, draws, seed)
        return self if corrected is self else as_fit(corrected)

    def report(
        self,
        path: str | os.PathLike,
        *,
        covariance: inference.Covariance = None,
        tables: str | os.PathLike | None = None,
        progress: bool | None = None,
    ) -> None:
        """Write one self-contained HTML page of tables and figures.

        Args:
            path: the page's file. It replaces an earlier report, but no other file.
            covariance: the standard errors to show, as in `conf_int`.
            tables: a folder to write each table in as well, as CSV and LaTeX.
            progress: whether to show progress; by default, on a terminal.

        Raises:
            InputError: when `path` is a folder or a file that is not a termjax report, or `covariance` is refused.
        """
        with progress_line("Writing the report", progress) as show:
            from termjax.reporting.report import write_report  # matplotlib is slow to import

            write_report(self, Path(path), covariance, None if tables is None else Path(tables), show)

    def summary(self) -> str:
        """The failed checks, the estimates, the pricing errors and the notes, as text to print."""
        return summary(self)

    def save(self, folder: str | os.PathLike) -> None:
        """Write the fit as plain files, all at once. An earlier fit in the folder goes, and its `report.html` with it.

        Any of those files that has been edited is kept under another name, and other files are left alone.

        Args:
            folder: where to write them, for `load_fit`. It is made if it does not exist.

        Raises:
            InputError: when the folder cannot be written to, or has files of the same names but no saved fit.
            OSError: when writing fails, as on a full disk.
        """
        storage.save(self, Path(folder))

    def _repr_html_(self) -> str:
        return for_notebook(self)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Fit of {self.model.name} to {len(self.panel.dates)} dates: log-likelihood {self.loglik:.3f}, {state}>"


def as_fit(estimate: Estimate) -> Fit:
    fields = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(Estimate)}
    earlier = estimate.given
    fields["given"] = earlier if earlier is None or isinstance(earlier, Fit) else as_fit(earlier)
    return Fit(**fields)


def load_fit(folder: str | os.PathLike, *, classes: Iterable[Any] = ()) -> Fit:
    """Open a saved fit. No code named in its files is imported.

    Args:
        folder: the one that `Fit.save` wrote.
        classes: the classes of your own models, instruments, solvers and networks that the fit uses; and any function
            that has a prior, if the fit is to be estimated again.

    Returns:
        The `Fit`, with its earlier stages. A warning says if your own classes no longer give its likelihood.

    Raises:
        InputError: when the folder holds no saved fit, a file is missing, truncated or edited, the format is a later
            release's, or a class is needed that `classes` lacks.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        tj.fit(tj.models.Vasicek(), panel, dt=1 / 12).save("vasicek")
        print(tj.load_fit("vasicek").summary())
        ```
    """
    fit = as_fit(loading.load(Path(folder), list(classes)))
    if cause := not_reproduced(fit):
        warn(cause, ChangedCodeWarning)
    return fit


def load_posterior(folder: str | os.PathLike, *, classes: Iterable[type | Callable] = ()) -> Posterior:
    """Open the posterior that is saved with a fit. It still serves once the fit has been extended to later dates.

    Args:
        folder: the fit's, as in `Fit.sample(out=)`, `Posterior.save` or `termjax sample`.
        classes: as in `load_fit`.

    Returns:
        The `Posterior`.

    Raises:
        InputError: when the folder has no finished posterior, or has been fitted again since; and as `load_fit` does.
    """
    fit, path = load_fit(folder, classes=classes), Path(folder)
    return as_posterior(fit, store.load(path.parent if path.is_file() else path, fit))
