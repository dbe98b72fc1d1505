"""The physical speeds without their small-sample bias, by the inverse bootstrap of Bauer, Rudebusch and Wu (2012).

Least squares finds a persistent process less persistent than it is. The corrected speeds are those under which it
would find, on average, what it finds in the fit's own factors. They move only as far as the model lets them with no
change to any price, shock or long-run mean.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from termjax.analysis import autoregression
from termjax.analysis.checks.long_run import LONGEST_HALF_LIFE
from termjax.analysis.distributions import require_unextended
from termjax.analysis.extension import refiltered
from termjax.compiling import jit
from termjax.errors import InputError, checked_count, warn
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, ties_of
from termjax.instruments import is_survey
from termjax.linalg import solve
from termjax.modelling import Model
from termjax.modelling.capabilities import has_trend
from termjax.modelling.entries import flat, with_flat
from termjax.modelling.structure import shape_of

_MOST_STEPS, _FEWEST_STEPS = 480, 24  # the bias depends on the years, so a longer panel is thinned
_ROUNDS, _SETTLED = 100, 0.01  # of the inverse bootstrap; and the gap that is left, in standard errors
_LEAST_SPEED = math.log(2) / LONGEST_HALF_LIFE
_NEWTON_STEPS = 6
_MOST_DRAWS = 20_000
_RANK = 1e-9


@jit(optimise=False)
def _with_slopes(shell: Model, values: Float[Array, "entries"]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The derivatives, and then the values, of the physical speeds and of everything that is to stay as it is."""

    def parts(values: Array) -> tuple:
        model = with_flat(shell, values)
        drift, speed, shocks = model.physical().local_moments()
        priced = model.risk_neutral().local_moments(), model.short_rate(), model.credit(), model.interbank()
        kept = jax.tree.leaves((priced, shocks, solve(speed, drift[:, None])))
        return ((speed.ravel(), jnp.concatenate([jnp.ravel(part) for part in kept])),) * 2

    return jax.jacfwd(parts, has_aux=True)(values)


def _moves(fit: Estimate) -> np.ndarray:
    """[entry, estimate]: each of the model's estimates moved by its own size, with those that are tied to it."""
    names, tied, values = fit.model.entry_names(), ties_of(fit), flat(fit.model)
    heads = np.array([tied.get(name, name) for name in names])
    free = [name for name in fit.free_names if name in names]
    return (heads[:, None] == free) * np.maximum(np.abs(values), 0.01)[:, None]


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    """What gives each row a length of one, unless it is only rounding."""
    lengths = np.linalg.norm(matrix, axis=1)
    return np.where(lengths > 1e-13, 1 / lengths.clip(min=1e-13), 0.0)[:, None]


def _freedom(fit: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of speeds, and a basis [direction, n, n] of the ways in which it can change alone."""
    (of_speed, of_kept), (speed, _) = jax.device_get(_with_slopes(fit.model, flat(fit.model)))
    moves, n = _moves(fit), math.isqrt(len(speed))
    held = of_kept @ moves
    changes = of_speed @ moves @ scipy.linalg.null_space(_unit_rows(held) * held, _RANK)
    directions, sizes, _ = np.linalg.svd(changes, full_matrices=False)
    return speed.reshape(n, n), directions.T[sizes > _RANK * np.abs(speed).max()].reshape(-1, n, n)


def _with_speed(fit: Estimate, speed: np.ndarray) -> Model:
    """By Newton's method, since a model may make its speeds of any parameters."""
    values, moves, target = flat(fit.model), _moves(fit), None
    for _ in range(_NEWTON_STEPS):
        slopes, found = map(np.concatenate, jax.device_get(_with_slopes(fit.model, values)))
        target = np.concatenate([speed.ravel(), found[speed.size :]]) if target is None else target
        if np.allclose(found, target, rtol=1e-9, atol=1e-12):
            return with_flat(fit.model, values)
        scale = _unit_rows(slopes @ moves)
        step = np.linalg.lstsq(scale * slopes @ moves, scale[:, 0] * (target - found), _RANK)[0]
        values = values + moves @ np.where(np.abs(step) > 1e-12, step, 0.0)
    raise InputError(f"No parameters of {fit.model.name} have the corrected speeds and the same prices. Fit jsz.")


def _steps(fit: Estimate) -> tuple[np.ndarray, np.ndarray, float]:
    """The factors before and after each step of the usual length, and its years."""
    every = math.ceil((len(fit.panel) - 1) / _MOST_STEPS)
    states, clock = fit.state_values[::every], np.cumsum([0, *year_steps(fit.panel.dates, fit.options.dt)])[::every]
    usual = np.abs(np.diff(clock) / np.median(np.diff(clock)) - 1) < 0.5
    if usual.sum() < max(_FEWEST_STEPS, 3 * states.shape[1]):
        raise InputError(f"Only {usual.sum()} steps between dates are of like length, too few to measure a bias.")
    return states[:-1][usual], states[1:][usual], float(np.diff(clock)[usual].mean())


def _estimator(before: np.ndarray, after: np.ndarray, base: np.ndarray, basis: np.ndarray) -> Callable:
    """From paths to the generalised least-squares coefficients on `basis` of their transition matrix less `base`."""
    residuals = after - before @ autoregression.transition(before, after).T
    weighted = np.linalg.solve(np.atleast_2d(np.cov(residuals.T)), basis)
    products = np.einsum("kia,lib->klab", weighted, basis)

    def estimate(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        own, cross = autoregression.moments(before, after)
        normal, right = np.tensordot(own, products, ((-2, -1), (2, 3))), cross - base @ own
        return np.linalg.solve(normal, np.tensordot(right, weighted, ((-2, -1), (1, 2)))[..., None])[..., 0]

    return estimate


def _slowest(speed: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(speed).real.min(axis=-1)


def _stationary_share(speed: np.ndarray, correction: np.ndarray) -> float:
    """Kilian's (1998) rule: the most of the correction that leaves no half-life too long."""
    shares = np.linspace(1, 0, 501)
    return shares[np.argmax(_slowest(speed + shares[:, None, None] * correction) > _LEAST_SPEED)]


def _correction(fit: Estimate, speed: np.ndarray, basis: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """Each round measures the bias at the corrected speeds, as far as they are stationary, with the same shocks.

    It goes half of the way at most: near a unit root, whole steps overshoot for ever.
    """
    before, after, step = _steps(fit)
    estimate = _estimator(before, after, scipy.linalg.expm(-speed * step), basis)
    found, drawn = estimate(before, after), autoregression.resampled(before, after, draws, seed)
    moved = np.zeros(len(basis))
    for done in range(_ROUNDS):
        correction = np.tensordot(moved, basis, 1) / step
        share = _stationary_share(speed, correction)
        again = estimate(*autoregression.paths(scipy.linalg.expm(-(speed + share * correction) * step), drawn))
        gaps = again.mean(axis=0) - found - (1 - share) * moved
        if (np.abs(gaps) < _SETTLED * again.std(axis=0)).all():
            return correction
        moved += gaps / (2 + done / 10)
    raise InputError(
        "The bias correction does not settle: no speeds would give these factors' autoregression on average. A factor "
        "may revert within one step. Use more frequent dates or fewer factors, or add surveys."
    )


def _require_correctable(fit: Estimate) -> None:
    require_unextended(fit)
    if not shape_of(fit.model, "physical").gaussian:
        raise InputError(f"The bias correction needs Gaussian factors, and {fit.model.name} has others.")
    if has_trend(fit.model):
        raise InputError(
            "The bias correction is for factors that all revert, and a trend never does. Use one or the other."
        )
    if fit.priors or any(map(is_survey, fit.panel.instruments)):
        raise InputError(
            "Surveys or priors anchor this fit's drift, and the bias correction, which looks at the factors' history "
            "alone, would undo that. Keep this fit, or correct one without them."
        )


def bias_corrected(fit: Estimate, draws: int = 2000, seed: int = 0) -> Estimate:
    """See `Fit.bias_corrected`."""
    _require_correctable(fit)
    draws, seed = checked_count(draws, "draws", least=100, most=_MOST_DRAWS), checked_count(seed, "seed", least=0)
    speed, basis = _freedom(fit)
    if not len(basis) or _slowest(speed) <= _LEAST_SPEED:
        why = "prices or held values decide its speeds" if not len(basis) else "it is as persistent as may be already"
        warn(f"This fit has no bias to correct, since {why}. The same fit is returned.")
        return fit
    correction = _correction(fit, speed, basis, draws, seed)
    share = _stationary_share(speed, correction)
    halves = [math.log(2) / _slowest(speed + part * correction) for part in (0, share)]
    note = (
        f"The physical speeds are corrected for their bias over the dates to {fit.panel.dates[-1]:%Y-%m-%d}, which "
        f"takes the longest half-life from {halves[0]:.3g} to {halves[1]:.3g} years. The standard errors are the "
        "uncorrected fit's."
    )
    if share < 1:
        note += f" Only {share:.0%} of the correction is made, to keep that half-life under {LONGEST_HALF_LIFE} years."
    corrected = dataclasses.replace(fit, model=_with_speed(fit, speed + share * correction), _corrected=True)
    return refiltered(corrected, fit.panel, fit.given, note)
