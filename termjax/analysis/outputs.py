"""Arguments and answers that several analyses share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from termjax.errors import InputError


def normal_quantile(alpha: float) -> float:
    """How many standard deviations each side of the mean leave out a share `alpha` of a normal law."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise InputError(f"alpha is the share left out, such as 0.05 for a 95% band, not {alpha!r}.")
    return float(-special.ndtri(alpha / 2))


def bands(
    index: pd.Index, names: Sequence[str], mean: Any, std: Any, lower: Any, upper: Any, *, of: str
) -> pd.DataFrame:
    """One table whose `["mean"]`, `["std"]`, `["lower"]` and `["upper"]` each have a column a name."""
    columns = pd.MultiIndex.from_product([["mean", "std", "lower", "upper"], names], names=["statistic", of])
    return pd.DataFrame(np.hstack([mean, std, lower, upper]), index, columns)


def labelled(function: Callable[..., Any], *arguments: Any) -> tuple[list[str], Callable[..., Array]]:
    """Labels for what a user's function returns, and the same function returning one flat vector."""
    if not callable(function):
        raise InputError(f"Expected a function of the model, not {function!r}.")
    labels: list[str] = []

    def vector(*traced: Any) -> Array:
        result = function(*traced)
        named = result if isinstance(result, Mapping) else {"value": result}
        parts = {str(name): jnp.asarray(part, dtype=float) for name, part in named.items()}
        labels[:] = [n + "".join(f"[{i}]" for i in at) for n, part in parts.items() for at in np.ndindex(part.shape)]
        return jnp.concatenate([part.ravel() for part in parts.values()])

    try:
        jax.eval_shape(vector, *arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "JAX cannot trace this function. Write it with jax.numpy in place of numpy, math or pandas, and with "
            "jnp.where in place of `if`."
        ) from error
    return list(labels), vector
