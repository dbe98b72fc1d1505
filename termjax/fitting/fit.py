"""`fit`, and a second pass over a fit's prices of risk."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike

from termjax.data.panel import Panel
from termjax.data.pytree import dates_from
from termjax.errors import InputError, NotConvergedWarning, listing, warn
from termjax.estimation.discounting import is_the_curve, model_for
from termjax.estimation.error_options import error_paths
from termjax.estimation.estimate import estimate, estimates
from termjax.estimation.objective import Objective, objective_of, starting_values
from termjax.estimation.options import Options
from termjax.estimation.padding import pad
from termjax.estimation.priors import Requested
from termjax.estimation.problem import ITERATED_FIRST, Initial
from termjax.estimation.record import Estimate, Found, ties_of
from termjax.estimation.remarks import first_miss, opens_badly
from termjax.estimation.search.policy import PLAIN
from termjax.estimation.search.remedies import SAME_PEAK
from termjax.estimation.search.threads import Report
from termjax.fitting import machine
from termjax.fitting.result import Fit, as_fit
from termjax.instruments.inputs import from_table
from termjax.modelling import Model
from termjax.modelling.entries import entries, paths
from termjax.pricing.solver import AnySolver
from termjax.progress import progress_line
from termjax.tracing import is_plain


def start_from(start: Estimate | Model | Mapping[str, float] | None) -> Mapping[str, float] | None:
    if isinstance(start, Estimate):
        return starting_values(start)
    if isinstance(start, Model):
        return {name: value for name, value in entries(start).items() if value == value}
    if start is None or isinstance(start, Mapping):
        return start
    raise InputError("start= takes an earlier fit or a model. For several starting points, use starts=.")


def earlier_fit(given: Estimate | Found | None) -> Estimate | None:
    """A result of `estimate` as a fit at the same estimates, with standard errors. Anything else stays as it is."""
    return _settled(given) if isinstance(given, Found) else given


def _settled(given: Found) -> Fit:
    origin, remedy = given._origin, "Fit the earlier stage with fit, starting from this result's model."
    if not is_plain(given) or np.ndim(given.loglik):
        raise InputError("given= takes one result of estimate, outside any transformation. Take one with jax.tree.map.")
    if not given.converged:
        raise InputError(f"The earlier stage has {given.message}.")
    if origin.options is None:
        raise InputError(f"JAX traced this result's options or its own earlier stage, so it lacks them. {remedy}")
    days, quotes = np.asarray(given._days), np.asarray(given._quotes)
    kept, names = np.isfinite(days), [one.name for one in origin.instruments]
    inputs = from_table(quotes[kept], origin.inputs)
    panel = Panel(dates_from(days[kept]), origin.instruments, quotes[kept, : len(names)], _inputs=inputs)
    start = dict(zip(names, np.broadcast_to(given.noise, len(names)).tolist(), strict=True))
    if given.persistence is not None:
        paths_of = error_paths(origin.instruments, origin.options.of_errors)
        start |= zip(paths_of["persistence"], given.persistence.tolist(), strict=True)
    start |= {path: float(value) for path, value in (given.volatility or {}).items()}
    options = dataclasses.replace(origin.options, starts=1)
    objective = objective_of(given.model, panel, options, earlier_fit(origin.given), start | entries(given.model))
    found = estimate(objective, lambda _: None, machine.cores(), policy=PLAIN)
    if abs(found.loglik - given.loglik) > SAME_PEAK:
        raise InputError(f"This result of estimate was put together from others with other options. {remedy}")
    return as_fit(found)


def _estimated(objective: Objective, devices: list[jax.Device], report: Report) -> Estimate:
    """In threads on a CPU, and in lanes on an accelerator."""
    if not machine.is_accelerator(devices[0]):
        return estimate(objective, report, machine.cores())
    report("compiling")
    memory = machine.device_budget(None, devices)
    ((_, outcome),) = estimates([(objective, pad(objective))], devices, memory, report=report)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _better_opened(plain: Estimate, iterated: Estimate) -> Estimate:
    """The second, unless it misprices the first date too. Then that date's quotes are at fault."""
    if first_miss(iterated.panel, iterated.fitted_values) > first_miss(plain.panel, plain.fitted_values) / 2:
        return dataclasses.replace(plain, notes=tuple(note for note in plain.notes if ITERATED_FIRST not in note))
    note = "One unscented update from the wide initial distribution mispriced the first date, so that one is iterated."
    return dataclasses.replace(iterated, notes=(note, *iterated.notes))


def warned_of(result: Fit) -> Fit:
    """With a warning if it has not converged."""
    if not result.converged:
        warn(f"The {result.model.name} fit has {result.status}.", NotConvergedWarning)
    return result


def fit(
    model: Model,
    panel: Panel,
    *,
    given: Fit | Found | None = None,
    curve: float | Panel | None = None,
    start: Fit | Model | Mapping[str, float] | None = None,
    fix: Mapping[str, ArrayLike] | None = None,
    free: Iterable[str] = (),
    dt: float | str = "business",
    initial: Initial = None,
    noise: str | None = None,
    filter: str = "unscented",
    covariance: str = "sandwich",
    starts: int = 1,
    seed: int = 0,
    max_evaluations: int | None = None,
    persistence: str | float | None = None,
    volatility: str | None = None,
    prior: Requested | None = None,
    tie: Mapping[str, str] | None = None,
    solver: AnySolver = None,
    device: jax.Device | str | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model by quasi-maximum likelihood.

    Args:
        model: the structure. Any values that it has are starting values; the rest come from the data.
        panel: the quotes, in decimals, as from `read_panel`. They may have gaps.
        given: an earlier stage, whose parameters are fixed and whose filtered factors are taken as known. It is
            a fit, or a result of `estimate`.
        curve: what a credit model discounts with: a flat continuously compounded rate, or a panel of zero, par, swap
            or OIS quotes, which gives each date its own curve. So does another model's fit of rates that is `given`.
            `common-factors`, `credit-liquidity` and `structural` then have no rate factors. For `hazard`, and for those
            with `known_curve`, any riskless quotes in `panel` also serve.
        start: a fit or a model, perhaps of another structure, that supplies starting values by name; or a mapping from
            a parameter's path to its start, and from an instrument's name to that of its error's deviation.
        fix: values to fix, by path: `{"theta_r": 0.04, "beta[0]": 0.0, "noise": 2e-4}`.
        free: paths to estimate although the model fixes them by default.
        dt: the years from one row to the next, "calendar" (days over 365.25) or "business" (weekdays over 261).
        initial: the state's distribution at the first date: "stationary", `(mean, covariance)`, or "default" for one
            centred on the first quotes. That is the default of every model but `jsz`, `dns`, `real-nominal`,
            `policy` and `hazard`, which take the stationary one.
        noise: which series share the standard deviation of their measurement errors: "common", "each", "kind" or
            "issuer". The default is the model's.
        filter: "unscented", "extended", "iterated" or "kalman". Linear quotes always get the exact Kalman filter.
            "robust" is the unscented filter with outliers, such as bad ticks, weighted down. "iterated-first" is
            the unscented one with an iterated first update, for quotes that bend over a wide initial distribution.
            "projected" is the unscented one, where a square-root factor that is raised to zero moves the others.
        covariance: the standard errors to report: "sandwich", "hessian" or "outer-product". All three are kept.
        starts: the model's own starting points, of which it may have several, are always tried. Each count above one
            adds a point that is scattered around one of those, using `seed`.
        seed: of the scattered starting points.
        max_evaluations: about how many evaluations of the likelihood one start may take.
        persistence: let each series' measurement error be correlated with that of the row before. It says which series
            share that correlation, as `noise` does, or is a number to fix. The noise stays the error's deviation.
        volatility: "garch" lets the variances of the shocks and of the errors move. That changes the physical side
            only: prices keep the model's constant volatility.
        prior: a normal distribution's `(mean, deviation)` by path, for "long_run_rate", "longest_half_life" or a name
            of the model's, or for a function of the model. The estimates are then the posterior's mode, and `loglik`
            stays the likelihood.
        tie: parameters to make equal, by path: `{"sigma[1]": "sigma[0]"}`.
        solver: a `Solver`, in place of the default routes to prices. It is saved with the fit, and its model keeps it.
        device: "cpu", "gpu", "gpu:1" or a `jax.Device`. The default is the CPU, which suits one sequential filter.
        progress: whether to show progress; by default, on a terminal.

    Returns:
        The `Fit`. A search that does not converge still returns one, with a warning and `converged` false.

    Raises:
        InputError: when an option is invalid or names no parameter, the panel has no quotes, the model cannot price an
            instrument, `given` or `curve` does not suit the model, or the starting values are outside their ranges or
            give no finite likelihood.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        fit = tj.fit(tj.models.Vasicek(), panel, dt=1 / 12)
        print(fit.parameters)
        ```
    """
    options = Options.among(locals())
    devices = machine.devices(device, prefer_cpu=True)
    with machine.using(devices[0]), progress_line(f"Fitting {getattr(model, 'name', '')}", progress) as report:
        earlier = given if is_the_curve(model_for(model, curve, given), given) else earlier_fit(given)
        objective = objective_of(model, panel, options, earlier, start_from(start), curve=curve)
        result = _estimated(objective, devices, report)
        if objective.options.filter == "unscented" and opens_badly(objective, result.fitted_values):
            options = dataclasses.replace(options, filter=ITERATED_FIRST)
            objective = objective_of(model, panel, options, earlier, start_from(start), curve=curve)
            result = _better_opened(result, _estimated(objective, devices, report))
    return warned_of(as_fit(result))


_fit_again = fit  # the released argument of the second pass hides that name


def prune_prices_of_risk(fit: Fit, threshold: float = 1.0, *, progress: bool | None = None) -> Fit:
    """Fit again with the insignificant prices of risk fixed at zero, as Filipović and Trolle do.

    Args:
        fit: the first pass.
        threshold: the |t| below which a price of risk is fixed. One that the data do not identify counts as below it,
            and one with a prior or at a bound stays.
        progress: whether to show progress; by default, on a terminal.

    Returns:
        The second fit, with a note of what was fixed and what that cost in log-likelihood. If there is nothing to fix
        it is the same fit, with a warning if that estimates no price of risk at all.

    Raises:
        InputError: when `fit` is not a `Fit`.
    """
    if not isinstance(fit, Fit):
        raise InputError("The second pass takes the result of a first: pass it a Fit.")
    model, table = fit.model, fit.parameters
    present = [path for path in model.prices_of_risk if getattr(model, path, True) is not None]
    estimated = [name for name in paths(model.entry_names(), present) if name in fit.free_names]
    if not estimated:
        why = "this fit estimates none" if present else f"{model.name} declares none in `prices_of_risk`"
        warn(f"There is no price of risk to prune, since {why}. The same fit is returned. To hold others, use fix=.")
    kept = {*fit.bound_names, *(ties_of(fit).get(name, name) for name in fit.priors)}
    weak = [name for name in estimated if name not in kept and not abs(table.t[name]) >= threshold]
    if not weak:
        return fit
    options = vars(fit.options) | {"fix": fit.options.fix | dict.fromkeys(weak, 0.0), "starts": 1}
    second = _fit_again(model, fit.panel, given=fit.given, start=fit, progress=progress, **options)  # type: ignore[arg-type]
    note = (
        f"Held at zero after a first pass with |t| below {threshold:g}: {listing(weak)}. That cost "
        f"{fit.loglik - second.loglik:.2f} of log-likelihood, and the standard errors ignore the selection."
    )
    return dataclasses.replace(second, notes=(*second.notes, note))
