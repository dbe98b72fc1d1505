"""Nominal yields and breakevens, split into expected real rates, expected inflation, their premia and liquidity."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.history import estimated, expectations_of
from termjax.analysis.inference import Covariance
from termjax.analysis.reach import reported_tenors, warn_if_beyond
from termjax.analysis.tables import tabled
from termjax.analysis.uncertainty import Result
from termjax.compiling import jit, lengthened
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError
from termjax.estimation.record import Estimate, require_fit
from termjax.instruments import Instrument, is_indexed
from termjax.instruments.inputs import Inputs
from termjax.instruments.spans import Spans
from termjax.modelling import Model
from termjax.modelling.model import has_bound
from termjax.modelling.structure import shape_of
from termjax.pricing.measurement import Loading

#: The first four add up to the `yield`.
PARTS = ("real_expectations", "inflation", "real_premium", "inflation_premium", "liquidity")
TOTALS = ("yield", "real", "breakeven")


@jit(static="years")
def _yields(model: Model, years: tuple[float, ...], states: Float[Array, "dates n"], bound: Inputs) -> Array:
    """By [part, date, tenor]: nominal yields, real ones without liquidity and with it, and expected inflation."""
    curves, horizons = model.to_market().curves, np.array(years)
    terms, n = curves.indexation, curves.factors
    assert terms is not None
    yields = [curves.zero_yields(years, curves.short_rate, curves.dynamics)]
    for rate in (terms.real_rate, terms.real_rate + terms.liquidity):
        yields.append(curves.zero_yields(years, rate, terms.dynamics))
    later = step_moments(curves.physical.with_integrals(terms.inflation.linear[None]), jnp.asarray(horizons))
    inflation = Loading(
        terms.inflation.constant + later.offset[:, n] / horizons, later.matrix[:, n, :n] / horizons[:, None]
    )
    return jnp.stack([*(jax.vmap(part)(states, **bound) for part in yields), jax.vmap(inflation)(states)])


def has_inflation(fit: Estimate) -> bool:
    return shape_of(fit.model, "indexation") is not None


def parts_of(tenors: Sequence[str], bounds: np.ndarray | None = None) -> Result:
    """By date, `PARTS` and then `TOTALS`, each at every tenor. A model with a floor takes any `bounds` by date."""
    spans = Spans.of(tenors, reported_tenors(None, 10.0))  # so that most calls share a compilation
    years = tuple(spans.years.tolist())
    inputs = {} if bounds is None else {"lower_bound": bounds}
    expected = expectations_of(np.array(years), inputs)

    def parts(model: Model, states: np.ndarray) -> np.ndarray:
        bound = inputs if has_bound(model) else {}
        nominal, real, quoted, inflation = np.asarray(_yields(model, years, *lengthened((states, bound))))[
            :, : len(states)
        ]
        real_expected = expected(model, states) - inflation
        premia = real - real_expected, nominal - real - inflation, quoted - real
        found = real_expected, inflation, *premia, nominal, quoted, nominal - quoted
        return np.hstack([part @ spans.weights for part in found])

    return parts


def indexed_dates(fit: Estimate) -> pd.DatetimeIndex:
    """Those with an indexed quote. On others, only the model speaks of liquidity."""
    indexed = np.array(list(map(is_indexed, fit.panel.instruments)))
    return fit.panel.dates[np.isfinite(fit.panel.values[:, indexed]).any(axis=1)]


def inflation_split(
    fit: Estimate,
    tenors: Iterable[str] | str = ("5Y", "10Y"),
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The parts of nominal and indexed zero yields.

        yield     = real_expectations + inflation + real_premium + inflation_premium
        breakeven = inflation + inflation_premium − liquidity = yield − real

    `inflation` is expected inflation to maturity under the physical measure, and `real_expectations` the expected
    average short rate less that. `real` is the indexed bond's fitted yield, which `liquidity` raises. The premia
    include convexity, and add up to that of `term_premium`.

    Args:
        fit: one of `real-nominal`.
        tenors: by name, such as `"10Y"`, or `"5Y5Y"` for the five years that start in five.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals, with a column for each of those terms at each tenor, such as `inflation_10Y`. With
        `alpha` they stand under `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model has no indexed bonds, a tenor cannot be read, or `fitted` would refuse `alpha` or
            `covariance`.
    """
    require_fit(fit)
    if not has_inflation(fit):
        raise InputError(f"{fit.model.name} has no inflation. Fit real-nominal to nominal and indexed yields.")
    names = reported_tenors(tenors, 10.0, forwards=True)
    warn_if_beyond(fit, [Instrument(kind, tenor) for kind in ("zero", "real") for tenor in Spans.of(names).tenors])
    found = estimated(fit, parts_of(names, fit.panel.lower_bound), smoothed, alpha, covariance)
    columns = [f"{part}_{tenor}" for part in (*PARTS, *TOTALS) for tenor in names]
    return tabled(fit, columns, found)
