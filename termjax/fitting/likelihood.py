"""The likelihood that `fit` maximises, as a function of one unconstrained vector, for other optimisers and samplers."""

from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from termjax.compiling import jit
from termjax.data.panel import Panel
from termjax.errors import InputError, listing
from termjax.estimation.error_options import GARCH, BySeries, VolatilityValues, values_among
from termjax.estimation.likelihood import anchored_loglik, filtered_loglik
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options
from termjax.estimation.parameter_space import Space, locate
from termjax.estimation.priors import Requested
from termjax.estimation.problem import Initial
from termjax.estimation.record import Found
from termjax.filtering.state_space import Errors
from termjax.fitting.fit import start_from
from termjax.fitting.result import Fit
from termjax.modelling import Model
from termjax.modelling.entries import flat, require_values
from termjax.pricing.solver import AnySolver


@jit
def _constrain(space: Space, u: Float[Array, "free"]) -> tuple[Model, Errors, Float[Array, ""]]:
    """The last is the priors' log density, up to a constant."""
    entries = space.constrain(u)
    return *space.unpack(entries), -jnp.sum(space.z_scores(entries) ** 2) / 2


@jit
def _log_jacobian(space: Space, u: Float[Array, "free"]) -> Float[Array, ""]:
    return space.log_jacobian(u, space.constrain(u))


@jit
def _entries(space: Space, draws: Float[Array, "draws free"]) -> Float[Array, "draws entries"]:
    return jax.vmap(space.constrain)(draws)


class Likelihood:
    """A model's likelihood on a panel, over a vector `u` in which every value is allowed and of a similar scale.

    It takes the arguments of `fit` that define the likelihood, and fixes and frees the same parameters. `loglik`,
    `log_density`, `log_jacobian` and `constrain` are pure, so `jit`, `grad` and `vmap` work through them.

    Args:
        model: the structure. Any values that it has are starting values; the rest come from the data.
        panel: the quotes, in decimals. They may have gaps.
        given: an earlier stage, as in `fit`.
        curve: what to discount with, as in `fit`.
        start: starting values, as in `fit`.
        fix: values to fix, by path. They have no entry in `u`.
        free: paths to estimate although the model fixes them by default.
        dt: the time between rows, as in `fit`.
        initial: the state's distribution at the first date, as in `fit`.
        noise: which series share the standard deviation of their measurement errors, as in `fit`.
        filter: as in `fit`.
        persistence: that of the measurement errors, as in `fit`.
        volatility: as in `fit`.
        prior: as in `fit`. It is part of `log_density`, and not of `loglik`.
        tie: parameters to make equal, as in `fit`.
        solver: as in `fit`.

    Attributes:
        names: the path of the parameter or noise behind each entry of `u`.
        start: the `u` from which `fit` would start.

    Raises:
        InputError: when an option is invalid or names no parameter, the panel has no quotes, `given` or `curve` does
            not suit the model, or a starting value is outside its range.
    """

    def __init__(
        self,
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
        persistence: str | float | None = None,
        volatility: str | None = None,
        prior: Requested | None = None,
        tie: Mapping[str, str] | None = None,
        solver: AnySolver = None,
    ) -> None:
        options = Options.among(locals())
        self._objective = objective_of(model, panel, options, given, start_from(start), curve=curve, purpose="evaluate")
        self._space, self._problem = self._objective.space, self._objective.problem
        self.names = tuple(self._objective.free_names)
        self.start = jnp.asarray(self._objective.starts[0])

    def loglik(self, u: ArrayLike) -> Float[Array, ""]:
        """Evaluate the log-likelihood.

        Args:
            u: a vector with one number for each of `names`.

        Returns:
            A scalar, which is NaN where there is no likelihood.

        Raises:
            InputError: when `u` has another shape.
        """
        model, errors, _ = _constrain(self._space, self._checked(u))
        return filtered_loglik(model, errors, self._problem)

    def log_density(self, u: ArrayLike, log_prior: Callable[..., ArrayLike] | None = None) -> Float[Array, ""]:
        """Evaluate the log posterior density of `u`, up to a constant.

        Args:
            u: a vector with one number for each of `names`.
            log_prior: from a model and each series' noise to the log prior density of the free parameters, in their
                natural units. It is added to any `prior`, and with neither the prior is flat in those units. The
                Jacobian of the change to `u` is added here.

        Returns:
            A scalar, which is minus infinity where there is no likelihood.

        Raises:
            InputError: when `u` has another shape.
        """
        model, errors, of_priors = _constrain(self._space, self._checked(u))
        if self._space.is_anchored:
            value = anchored_loglik(self._space, self._problem, _entries(self._space, self._checked(u)[None])[0])
        else:
            value = filtered_loglik(model, errors, self._problem)
        value += of_priors + self.log_jacobian(u)
        if log_prior is not None:
            value += jnp.sum(log_prior(model, errors.deviation))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def log_jacobian(self, u: ArrayLike) -> Float[Array, ""]:
        """The term that turns a log density of the free parameters into one of `u`.

        Args:
            u: a vector with one number for each of `names`.

        Returns:
            The log of the absolute determinant of the free parameters' derivatives with respect to `u`.

        Raises:
            InputError: when `u` has another shape.
        """
        return _log_jacobian(self._space, self._checked(u))

    def constrain(self, u: ArrayLike) -> tuple[Model, Float[Array, "series"]]:
        """Map `u` to the parameters in their natural units.

        Args:
            u: a vector with one number for each of `names`.

        Returns:
            The model at `u`, and the standard deviation of each series' measurement error, in decimals.

        Raises:
            InputError: when `u` has another shape.
        """
        model, errors, _ = _constrain(self._space, self._checked(u))
        return model, errors.deviation

    def unconstrain(
        self, model: Model, noise: BySeries, persistence: BySeries | None = None, volatility: VolatilityValues = None
    ) -> Float[Array, "free"]:
        """The inverse of `constrain`. It takes plain numbers only.

        Args:
            model: one with this likelihood's structure and a value for every parameter, such as `fit.model`.
            noise: the standard deviation of the measurement errors, such as `fit.noise`: one number, one a series, or a
                mapping by instrument.
            persistence: the errors' autocorrelation in any of those forms. It is needed if this likelihood estimates
                it.
            volatility: likewise, the values of a moving one, such as `fit.volatility`.

        Returns:
            The vector `u`, with one number for each of `names`.

        Raises:
            InputError: when the model has other parameters, a value is missing or outside its range, or the values
                contradict what this likelihood fixes or shares between series.
        """
        require_values(model, warns=False)
        space, names = self._space, self._objective.names
        if model.entry_names() != names[: -space.errors]:
            raise InputError(f"The model must have this likelihood's parameters: {listing(names[: -space.errors])}.")
        values = np.concatenate([flat(model), space.values[-space.errors :]])
        passed = values_among(locals(), self._objective.panel.names)
        for what, places in space.by_series(np.arange(len(names))).items():
            if what not in passed and np.isin(places, space.free).any():
                keyword, whose = ("volatility", "a moving") if what in GARCH else (what, "the errors'")
                raise InputError(f"This likelihood estimates {whose} {keyword}. Pass it too, such as fit.{keyword}.")
            values[places] = own = passed.get(what, values[places])
            if not np.allclose(values[places], own, rtol=1e-12, atol=0):
                raise InputError(f'Series that share a {what} here were given different ones. Use {what}="each".')
        expected = space.tied(np.where(np.isin(np.arange(len(names)), space.free), values, space.values))
        differs = ~np.isclose(values, expected, rtol=1e-12, atol=0)
        if moved := [names[i] for i in np.flatnonzero(differs) if i not in space.free]:
            raise InputError(f"This likelihood holds {listing(moved)} at other values. Change them with fix=.")
        u = locate(space, values)[0]
        if outside := [name for name, ok in zip(self.names, np.isfinite(u), strict=True) if not ok]:
            raise InputError(f"These parameters are outside their ranges: {listing(outside)}.")
        return u

    def to_frame(self, draws: ArrayLike) -> pd.DataFrame:
        """Tabulate a sampler's draws in natural units.

        Args:
            draws: values of `u` along the last axis, such as an array of shape (chains, draws, names).

        Returns:
            A table with one row a draw and the columns `names`. Chains are placed end to end.

        Raises:
            InputError: when the last axis is not as long as `names`.
        """
        rows = self._checked(draws, several=True).reshape(-1, len(self.names))
        return pd.DataFrame(np.asarray(_entries(self._space, rows))[:, self._space.free], columns=self.names)

    def _checked(self, u: ArrayLike, several: bool = False) -> Array:
        array = jnp.asarray(u, dtype=jnp.float64)
        if (array.shape[-1:] if several else array.shape) != (len(self.names),):
            raise InputError(f"u needs {len(self.names)} numbers, for {listing(self.names)}, not shape {array.shape}.")
        return array

    def __repr__(self) -> str:
        return (
            f"<Likelihood of {self._space.model.name} on {len(self._objective.panel)} dates, in {listing(self.names)}>"
        )
