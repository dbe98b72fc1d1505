"""`estimate`: the pure form of a fit."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from termjax.data.panel import Panel
from termjax.estimation.discounting import Curve
from termjax.estimation.error_options import BySeries, garch_in
from termjax.estimation.implicit import maximum, outcome
from termjax.estimation.objective import anonymous, objective_of
from termjax.estimation.options import Options
from termjax.estimation.priors import Requested
from termjax.estimation.problem import Initial
from termjax.estimation.record import Estimate, Found, Origin
from termjax.estimation.search.policy import POLICY
from termjax.estimation.search.rounds import Start
from termjax.estimation.status import Status, is_converged
from termjax.estimation.traced import searched
from termjax.instruments.inputs import as_table
from termjax.modelling import Model
from termjax.modelling.entries import with_flat
from termjax.modelling.model import in_both_modes
from termjax.pricing.solver import AnySolver
from termjax.tracing import detached, is_plain, namespace


def _by_date(by_row: Array, kept: Array) -> Array:
    """From the problem's rows to those of the panel that was passed, with NaN on those that were not kept."""
    if is_plain(kept) and np.all(kept):
        return by_row
    xp = namespace(by_row, kept)
    return xp.where(kept, xp.asarray(by_row)[xp.cumsum(kept) - 1].T, np.nan).T


def estimate(
    model: Model,
    panel: Panel,
    *,
    noise: BySeries | str | None = None,
    given: Found | Estimate | None = None,
    curve: Curve = None,
    fix: Mapping[str, ArrayLike] | None = None,
    free: Iterable[str] = (),
    dt: float | str = "business",
    initial: Initial = None,
    filter: str = "unscented",
    starts: int = 1,
    seed: int = 0,
    max_evaluations: int | None = None,
    persistence: str | ArrayLike | None = None,
    volatility: str | None = None,
    prior: Requested | None = None,
    tie: Mapping[str, str] | None = None,
    solver: AnySolver = None,
) -> Found:
    """Estimate a model as one pure function, for `jit`, `vmap` and derivatives in either mode.

    The result is differentiable with respect to the quotes, a loss rate or a lower bound by date, the curve, the fixed
    parameters, the priors, the initial distribution and the earlier stage. Parameters at a bound stay there. A search
    that fails raises nothing, and has derivatives of NaN.

    Args:
        model: the start, and the values of what it fixes by default. Any that it lacks come from the data, as in `fit`.
        panel: the quotes, which JAX may be tracing.
        noise: the start of the measurement errors' standard deviation, in decimals: one number, which the series then
            share, or one a series, in a list or a mapping. Or how they share one, as in `fit`, with starts from the
            data. By default, as the model has it.
        given: an earlier stage: a result of `estimate`, which passes its derivatives on, or a fit.
        curve: what to discount with, as in `fit`. JAX may be tracing it.
        fix: values to fix, by path. JAX may be tracing them.
        free: paths to estimate although the model fixes them by default.
        dt: the time between rows, as in `fit`.
        initial: the state's distribution at the first date, as in `fit`. JAX may be tracing its moments.
        filter: as in `fit`.
        starts: as in `fit`.
        seed: as in `fit`.
        max_evaluations: as in `fit`.
        persistence: that of the measurement errors, as in `fit`. JAX may be tracing a number.
        volatility: as in `fit`.
        prior: as in `fit`. JAX may be tracing the means and the deviations.
        tie: as in `fit`.
        solver: as in `fit`.

    Returns:
        A pytree with the estimates in `model`, `noise`, `persistence` and `volatility`, the last two None unless asked
        for; `loglik`; the filtered `states`, of shape (dates, factors); `converged`; `status`, which is 1 for
        converged, 2 for converged at a kink and higher for a failure; its `message`, outside any transformation; the
        `distance` from a stationary point, in standard errors; and the count of `evaluations`.

    Raises:
        InputError: when an option is invalid or names no parameter, the model cannot price an instrument, or `given` or
            `curve` does not suit the model.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        found = tj.estimate(model, panel, noise=5e-4, dt=1 / 12)
        print(found.message, found.model)
        ```
    """
    is_grouping = noise is None or isinstance(noise, str)
    options = Options.among(locals() | {"noise": noise if is_grouping else None})
    posed = objective_of(
        model, panel, options, given, curve=curve, noise=None if is_grouping else noise, purpose="pure"
    )
    space, problem = anonymous(posed.space, posed.problem)
    budget = np.array(POLICY.budget_for(max_evaluations, len(space.free)))
    ended = searched(detached(space), detached(problem), Start(posed.starts, posed.bounded, budget))

    settled = getattr(given, "converged", True)
    status = ended.status if settled is True else jnp.where(settled, ended.status, Status.EARLIER_STAGE)
    peak = ended.peak._replace(converged=is_converged(status))
    space = dataclasses.replace(space, model=in_both_modes(space.model))
    entries, loglik, states = outcome(space, problem, maximum(space, problem, peak))
    errors, inputs = space.by_series(entries), problem.dated.inputs
    is_one_noise = not is_grouping and posed.options.noise == "common" and not any(dict(space.error_places)["noise"])
    is_plain_request = options.is_plain and is_plain(posed.given)
    origin = (posed.options, posed.given) if is_plain_request else (None, None)
    return Found(
        model=with_flat(posed.model, entries[: -space.errors]),
        noise=errors["noise"][0] if is_one_noise else errors["noise"],
        persistence=errors.get("persistence"),
        volatility=garch_in(errors),
        loglik=loglik,
        states=_by_date(states, posed.kept),
        status=status,
        distance=ended.distance,
        evaluations=ended.evaluations,
        _days=_by_date(posed.days, posed.kept),
        _quotes=_by_date(as_table((), detached(problem.values), inputs)[1], posed.kept),
        _origin=Origin(posed.panel.instruments, tuple(inputs), *origin),
    )
