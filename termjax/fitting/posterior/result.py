"""The `Posterior`: a fit's draws with labels on."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from termjax.analysis import forecasts, inference
from termjax.analysis.checks import checks
from termjax.analysis.economics import economics
from termjax.analysis.history import Instruments
from termjax.analysis.horizons import Steps
from termjax.analysis.origin import AsOf
from termjax.analysis.posterior.diagnostics import diagnostics
from termjax.data.panel import Date, Panel
from termjax.errors import InputError, counted
from termjax.estimation.record import Estimate
from termjax.estimation.sampling.record import Draws, Sampled
from termjax.fitting import storage
from termjax.fitting.posterior import store
from termjax.fitting.scenarios import Scenarios, scenarios
from termjax.modelling.files import read_json
from termjax.progress import progress_line
from termjax.reporting import posterior_summary


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Sampled):
    """The result of `Fit.sample`. Every function in `analysis` and `plot` that takes a fit takes this too.

    Those that give a band then give the posterior's mean and quantiles, with the factors drawn as well as the
    parameters. The others, such as tests and pricing errors, answer for the `fit`.

    Attributes:
        fit: the one that was sampled. `model` and `panel` are its own.
        notes: what the reader should know, such as whether this is a quasi-posterior; and then the fit's.
    """

    @property
    def draws(self) -> pd.DataFrame:
        """The estimated parameters by `chain` and `draw`, in natural units and in the model's normal form."""
        return store.table_of(self)

    @property
    def divergences(self) -> int:
        """How many of the draws' transitions diverged."""
        return int(self._draws.divergent.sum())

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By parameter: the rank-normalised `r_hat`; the effective draws, `ess` and `ess_tail`; and its `prior`.

        `prior_shift` is how many standard deviations its mean moves if all the priors count twice. `prior_weight` is
        the share of its precision that they supply, from 0 to 1.
        """
        return diagnostics(self)

    @property
    def parameters(self) -> pd.DataFrame:
        """By parameter: its `mean` and `std`, and a 95% interval from `lower` to `upper`."""
        table = inference.estimates(self).loc[list(self.free_names), ["estimate", "std_error", "lower", "upper"]]
        return table.rename(columns={"estimate": "mean", "std_error": "std"})

    @property
    def economics(self) -> pd.DataFrame:
        """As `Fit.economics`, with posterior medians, and each one's `prior_shift` and `prior_weight`."""
        return economics(self)

    @property
    def checks(self) -> dict[str, str]:
        """As `Fit.checks`: first any on the chains, and then the fit's own."""
        return checks(self)

    def forecast(
        self,
        steps: Steps = 1,
        instruments: Instruments | None = None,
        *,
        shock: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        seed: int = 0,
        path: Mapping[str, object] | pd.DataFrame | Panel | None = None,
        origin: Date | None = None,
        below: float | None = None,
    ) -> pd.DataFrame:
        """The predictive distribution: the mixture of `Fit.forecast` over the draws.

        Args:
            steps: how many rows ahead, or dates or tenors, as in `Fit.forecast`.
            instruments: any that the model can price, by default the panel's.
            shock: what to add to the last filtered factors, by name.
            alpha: one less the band's coverage.
            seed: of any simulations.
            path: later values to take as given. They move the factors, and not the parameters.
            origin: forecast from the fit's last date on or before this, though the draws rest on every date.
            below: a level, in decimals, for the chance that each quote is below it.

        Returns:
            A table as from `Fit.forecast`.

        Raises:
            InputError: as `Fit.forecast` does.
        """
        start = AsOf.of(self, origin)
        return forecasts.forecast(start, steps, instruments, shock, [alpha], seed=seed, path=path, below=below)[0]

    def scenarios(
        self,
        paths: int = 10_000,
        steps: int = 12,
        *,
        dt: float | str | None = None,
        match_curve: bool = False,
        origin: Date | None = None,
        seed: int = 0,
        noise: bool = False,
        progress: bool | None = None,
    ) -> Scenarios:
        """Draw physical paths, each with the dynamics and the first factors of one of the draws.

        Prices, which the quotes tell far better, stay at the fit's estimates. For risk-neutral paths use the `fit`.

        Args:
            paths: how many, as in `Fit.scenarios`.
            steps: how many.
            dt: each step's years, or a tenor such as `"1M"`; by default the panel's own step.
            match_curve: whether to add the shift that gives back the origin's quotes.
            origin: start from the fit's last date on or before this, though the draws rest on every date.
            seed: the same seed gives the same paths, however many are drawn.
            noise: whether the paths have pricing errors too.
            progress: whether to show progress; by default, on a terminal.

        Returns:
            The `Scenarios`.

        Raises:
            InputError: as `Fit.scenarios` does.
        """
        return scenarios(self, paths, steps, dt, "physical", match_curve, origin, seed, noise, True, progress)

    def to_arviz(self) -> object:
        """Hand the draws to ArviZ, with a variable for each parameter.

        Returns:
            What `arviz.from_dict` makes of the groups `posterior` and `sample_stats`.

        Raises:
            InputError: when ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ. Install it with: pip install arviz") from None
        draws = self._draws
        statistics = {"lp": draws.log_density, "diverging": draws.divergent, "energy": draws.energy}
        groups = {
            "posterior": dict(zip(self.free_names, draws.values.transpose(2, 0, 1).copy(), strict=True)),
            "sample_stats": statistics | {"n_steps": draws.gradients},
        }
        from_dict: Callable[..., object] = arviz.from_dict
        return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)

    def summary(self) -> str:
        """The failed checks, the chains' diagnostics, the parameters, the priors and the notes, as text to print."""
        return posterior_summary.summary(self)

    def report(
        self, path: str | os.PathLike, *, tables: str | os.PathLike | None = None, progress: bool | None = None
    ) -> None:
        """Write the page of `Fit.report`, with the posterior's bands.

        Args:
            path: the page's file. It replaces an earlier report, but no other file.
            tables: a folder to write each table in as well, as CSV and LaTeX.
            progress: whether to show progress; by default, on a terminal.

        Raises:
            InputError: when `path` is a folder or a file that is not a termjax report.
        """
        with progress_line("Writing the report", progress) as show:
            from termjax.reporting.report import write_report  # matplotlib is slow to import

            write_report(self, Path(path), None, None if tables is None else Path(tables), show)

    def save(self, folder: str | os.PathLike) -> None:
        """Write the draws in `posterior`, inside the fit's folder, for `load_posterior`.

        Args:
            folder: one that holds the fit. If it holds none, the fit is saved there too.

        Raises:
            InputError: when the folder cannot be written to, or holds another fit.
        """
        make_room(self.fit, place := Path(folder))
        store.save(self, place)

    def __repr__(self) -> str:
        chains, draws = self._draws.log_density.shape
        return f"<Posterior of {self.model.name}: {counted(chains, 'chain')} of {draws:,} draws>"


def make_room(fit: Estimate, place: Path) -> None:
    """Refuse, before any long work, a folder that the posterior could not be saved in; and save the fit there."""
    store.require_room(place)
    if not (place / storage.INDEX).exists():
        storage.save(fit, place)
    elif not isinstance(index := read_json(place / storage.INDEX), dict) or index.get("loglik") != fit.loglik:
        raise InputError(f"{place} holds another fit. Choose another folder, or first save this fit there.")


def as_posterior(fit: Estimate, draws: Draws) -> Posterior:
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(Estimate)}
    notes = list(draws.notes)
    if draws.sampled_to < fit.panel.dates[-1]:
        notes.append(f"The draws rest on the quotes to {draws.sampled_to:%Y-%m-%d}. Later ones move only the factors.")
    fields["notes"] = (*notes, *(f"Of the fit: {note}" for note in fit.notes))
    return Posterior(**fields, fit=fit, _draws=draws)
