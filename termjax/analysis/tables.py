"""A fit's own tables, and the labelling of answers that several analyses share."""

import json
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from termjax.data.panel import Panel
from termjax.errors import InputError
from termjax.estimation.record import Estimate, all_entries, ties_of
from termjax.estimation.reported import observed_exactly, standard_errors
from termjax.instruments import Instrument
from termjax.modelling.entries import entries, under


def parameter_table(fit: Estimate) -> pd.DataFrame:
    table = pd.DataFrame({"estimate": all_entries(fit), "std_error": standard_errors(fit)})
    table["t"] = table.estimate / table.std_error
    earlier = set() if fit.given is None else set(entries(fit.given.model))

    tied = ties_of(fit)

    def note(name: str) -> str:
        if name in tied:
            return f"tied to {tied[name]}"
        if name not in fit.free_names:
            return "given" if name in earlier else "fixed"
        if name in fit.bound_names:
            return "at bound"
        return "not identified" if np.isnan(table.std_error[name]) else ""

    table["note"] = [note(name) for name in table.index]
    return table.rename_axis("parameter")


def listed(fit: Estimate, table: pd.DataFrame) -> pd.DataFrame:
    """A table by parameter, without those that the model leaves `unlisted` and the fit holds."""
    hidden = {name for path in fit.model.unlisted for name in under(path, table.index)} - set(fit.free_names)
    return table[~table.index.isin(hidden)]


def by_date(fit: Estimate, values: np.ndarray, columns: list[str] | tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame(values, fit.panel.dates.rename("date"), list(columns), copy=True)


def error_unit(instrument: Instrument) -> str:
    return "percent of price" if instrument.is_price else "own units" if instrument.traits.quantity == "level" else "bp"


def error_scale(panel: Panel) -> np.ndarray:
    """For each quote, what turns an error in decimals into one in its `error_unit`."""
    prices = np.array([instrument.is_price for instrument in panel.instruments])
    others = [1e4 if error_unit(instrument) == "bp" else 1.0 for instrument in panel.instruments]
    return np.where(prices, 100 / np.where(prices, panel.values, 1.0), others)


def scaled_errors(fit: Estimate) -> pd.DataFrame:
    """Observed less fitted quotes: in basis points, or for prices in percent of the price."""
    return by_date(fit, (fit.panel.values - fit.fitted_values) * error_scale(fit.panel), fit.panel.names)


def autocorrelation(frame: pd.DataFrame) -> pd.Series:
    """Each column's first autocorrelation, over the pairs of consecutive rows that it has."""
    centred = frame - frame.mean()
    return (centred * centred.shift()).sum(min_count=1) / (centred**2).sum().replace(0.0, np.nan)


def prior_table(fit: Estimate) -> pd.DataFrame:
    return pd.DataFrame.from_dict(fit.priors, orient="index").rename_axis("prior")


def error_table(fit: Estimate) -> pd.DataFrame:
    errors, quotes = scaled_errors(fit), fit.panel.to_frame()
    variance = quotes.var().where(quotes.max() > quotes.min())
    table = {
        "mean": errors.mean(),
        "std": errors.std(),
        "max": errors.abs().max(),
        "unit": [error_unit(instrument) for instrument in fit.panel.instruments],
        "auto": autocorrelation(errors).mask(observed_exactly(fit)),
        "explained": 100 * (1 - (quotes - fit.fitted_values).var() / variance),
    }
    return pd.DataFrame(table).rename_axis("instrument")


def criteria(fit: Estimate) -> dict[str, float]:
    """AIC and BIC. They count this stage's estimates, noises included, and BIC counts the dates that have a quote."""
    count, dates = len(fit.free_names), np.isfinite(fit.panel.values).any(axis=1).sum()
    return {"aic": 2 * count - 2 * fit.loglik, "bic": float(np.log(dates)) * count - 2 * fit.loglik}


def normal_quantile(alpha: float) -> float:
    """How many standard deviations each side of the mean leave out a share `alpha` of a normal distribution."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise InputError(f"alpha is the share left out, such as 0.05 for a 95% band, not {alpha!r}.")
    return -statistics.NormalDist().inv_cdf(alpha / 2)


def bands(index: pd.Index, names: Sequence[str], *parts: np.ndarray, of: str) -> pd.DataFrame:
    """One table whose `["mean"]`, `["std"]`, `["lower"]` and `["upper"]` each have a column a name.

    So does `["below"]`, if there is a fifth part.
    """
    labels = ["mean", "std", "lower", "upper", "below"][: len(parts)]
    columns = pd.MultiIndex.from_product([labels, names], names=["statistic", of])
    return pd.DataFrame(np.hstack(parts), index, columns)


def tabled(fit: Estimate, columns: Sequence[str], parts: Sequence[np.ndarray], of: str = "quantity") -> pd.DataFrame:
    """A result by date, alone or with the parts of its band."""
    if len(parts) == 1:
        return by_date(fit, parts[0], list(columns))
    return bands(fit.panel.dates, columns, *parts, of=of)


def listed_names(given: Iterable[str] | str, what: str, *examples: str) -> list[str]:
    """One name or several, as a list."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"Give the {what} by name, such as {json.dumps(examples)}, not {given!r}.")
    return names


def labelled(function: Callable, *arguments: object) -> tuple[list[str], Callable[..., Array]]:
    """Labels for what a user's function returns, and the same function returning one flat vector."""
    if not callable(function):
        raise InputError(f"Expected a function of the model, not {function!r}.")
    labels: list[str] = []

    def vector(*traced: object) -> Array:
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
