"""The filter and the smoother where the measurement errors are independent."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from termjax.compiling import jit
from termjax.errors import require_known
from termjax.filtering.recursions import Filtered, Joint, Transition, after_each_row, over_rows, predict, shocks_of
from termjax.filtering.state_space import Errors, Observed, StateSpace
from termjax.filtering.update import METHODS, Method, Row
from termjax.filtering.volatility import Update, handed_on
from termjax.linalg import cholesky, matvec, sandwich


class Independent(Errors):
    """From row to row and between series. In a filter the deviation may also be one number, or one a cell."""

    def from_shocks(self, shocks: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
        return shocks

    def correlation(self, lags: np.ndarray) -> Array:
        return (lags == 0) * np.ones(self.deviation.shape)

    def over(self, span: Array) -> Self:
        return self

    def filter(self, space: StateSpace, observed: Observed, method: Method) -> tuple[Filtered, Joint]:
        values, n, volatility = observed.values, len(space.initial[0]), self.volatility
        seen = ~jnp.isnan(values)
        shared, varying = after_each_row(space.transition)

        def advance(carried: tuple, row: tuple, method: Method) -> tuple[tuple, tuple]:
            (prior, incoming), (quotes, weight, step, years, replaced, given) = carried, row
            multiple = None if incoming is None else volatility.of_errors(incoming.variances)
            weight = weight if multiple is None else weight / jnp.sqrt(multiple)
            root, whitening = cholesky(prior[1])
            today = Row(lambda state: space.measure(state, given), quotes, weight, self.noise_free)
            model, posterior = method.update(today, prior[0], root)
            covariance = sandwich(root, posterior.covariance[:n, :n])
            mean = space.at_floor(prior[0] + matvec(root, posterior.mean[:n]), covariance, method)
            whitened = jnp.concatenate([posterior.residuals, posterior.mean])
            deviance = posterior.logdet + jnp.sum(whitened**2)
            forecast = model.predicted, jnp.sum(model.loadings**2, axis=0)

            moving = Transition(**shared, **step)
            variances = volatility.learned(incoming, Update(whitening, model, posterior, weight, 1.0))
            shocks, outgoing = volatility.step(handed_on(variances, replaced), shocks_of(moving, mean), years)
            found = deviance, (mean, covariance), prior, forecast, whitened, multiple, variances
            return (predict(moving, mean, covariance, shocks), outgoing), found

        weights, first = jnp.where(seen, 1 / self.deviation, 0.0), (space.initial, volatility.start(n, values.shape[1]))
        rows = jnp.where(seen, values, 0.0), weights, varying, observed.years, observed.replaced, space.inputs
        found = over_rows(advance, first, rows, observed.moving, method)
        deviances, posteriors, priors, (forecasts, of_prices), whitened, multiples, variances = found
        deviation = self.deviation if multiples is None else self.deviation * jnp.sqrt(multiples)
        constants = jnp.sum(jnp.where(seen, math.log(2 * math.pi) + 2 * jnp.log(deviation), 0.0), axis=1)
        innovations = values - forecasts, of_prices + deviation**2
        filtered = Filtered._make((-(deviances + constants) / 2, *posteriors, *priors, *innovations, whitened))
        cross = (shared | varying)["matrix"] @ filtered.covariances
        return filtered, Joint._make((*posteriors, *priors, cross, variances))


def kalman_filter(
    transition: Transition,
    measure: Callable[..., Array],
    observations: ArrayLike,
    *,
    noise: ArrayLike,
    initial: tuple[ArrayLike, ArrayLike],
    inputs: PyTree = None,
    method: str = "unscented",
    floored: Sequence[int] = (),
) -> Filtered:
    """Filter a state-space model. It is pure, and differentiable in either mode.

    Args:
        transition: the step from each row to the next.
        measure: from a state to the row's observations without measurement error; `measure(state, inputs[row])` given
            `inputs`.
        observations: of shape (rows, m), one row a date and one column a series, with NaN for a gap.
        noise: the standard deviation of the measurement errors, above zero: one number, one a series or one a cell.
        initial: the mean and covariance of the state at the first row, before that row is seen.
        inputs: any pytree of arrays with one leading entry a row.
        method: "unscented", "extended" or "iterated". For a linear `measure` each is the exact Kalman filter, and
            "extended" is the cheapest. "robust" is the unscented filter with outliers weighted down. "projected" is
            it with the other factors moved as a `floored` one is raised to zero. "barrier" is the
            iterated one, for a `measure` that has slopes only while the last factor is below zero, and "logarithmic"
            for one that grows exponentially in that factor.
        floored: the factors whose filtered mean is not allowed below zero.

    Returns:
        A named tuple of arrays with one leading entry a row. `means` and `covariances` are the state's moments given
        the rows up to and including that one, and `predicted_means` and `predicted_covariances` given the rows before.
        `innovations` are the observations less their forecasts, NaN at a gap, and `innovation_variances` their
        variances. The squares of `whitened` sum to the row's vᵀ S⁻¹ v. `logliks` are the terms of the log-likelihood,
        and the property `loglik` is their sum.

    Raises:
        InputError: when the method is unknown.

    Examples:
        ```python
        import numpy as np

        step = tj.Transition(offset=np.array([0.004]), matrix=np.array([[0.9]]), covariance=np.array([[1e-5]]))
        rates = np.array([[0.041], [0.043], [np.nan], [0.038]])
        filtered = tj.kalman_filter(step, lambda x: x, rates, noise=5e-4, initial=([0.04], [[1e-4]]))
        print(filtered.loglik, filtered.means)
        ```
    """
    require_known("filter", method, METHODS)
    with_inputs = (lambda state, _: measure(state)) if inputs is None else measure
    errors = Independent(jnp.asarray(noise, dtype=float))
    space = StateSpace(initial, transition, with_inputs, errors, inputs, tuple(floored))
    return space.filter(Observed(jnp.asarray(observations, dtype=float)), METHODS[method])[0]


@jit
def kalman_smoother(
    transition: Transition, filtered: Filtered
) -> tuple[Float[Array, "rows n"], Float[Array, "rows n n"]]:
    """The state's distribution at each row given every row, by Rauch, Tung and Striebel's recursion.

    Args:
        transition: the one that the filter was given.
        filtered: the result of `kalman_filter`.

    Returns:
        The means, of shape (rows, n), and the covariances, of shape (rows, n, n).
    """
    cross = jnp.asarray(transition.matrix, dtype=float) @ filtered.covariances[:-1]
    return Joint(*filtered[1:5], cross).smoothed(filtered.means.shape[1])
