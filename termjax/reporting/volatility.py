"""The pictures and the table of a fit's options."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from termjax import analysis
from termjax.analysis.inference import Covariance
from termjax.analysis.later_rates import MEASURES
from termjax.analysis.volatility import USUAL_TERMS, quoted_terms
from termjax.estimation.record import Estimate
from termjax.instruments.schedules import years_of
from termjax.reporting.canvas import evenly
from termjax.reporting.plots import lines

_QUANTILES = 0.05, 0.5, 0.95


def few_terms(fit: Estimate) -> list[str]:
    """The usual ones that are quoted, or failing those some that are."""
    quoted = quoted_terms(fit)
    return [term for term in USUAL_TERMS if term in quoted] or evenly(quoted, 3) or ["1Yx2Y"]


def last_surface(fit: Estimate, alpha: float, covariance: Covariance) -> pd.DataFrame:
    """In basis points, over the quoted expiries and tenors."""
    terms = [term.split("x") for term in quoted_terms(fit)]
    sides = (evenly(sorted(set(side), key=years_of), 6) for side in zip(*terms, strict=True))
    last = 1e4 * analysis.volatility_surface(fit, *sides, alpha=alpha, covariance=covariance).iloc[-1]  # type: ignore[arg-type]
    rows: dict[str, dict[tuple[str, str], float]] = {}
    for (expiry, tenor, offset), mean in last["mean"].items():
        ends = {(tenor, end): last[end, expiry, tenor, offset] for end in ("lower", "upper")}
        rows.setdefault(expiry, {}).update({(tenor, "estimate"): mean} | ends)
    return pd.DataFrame(rows).T.rename_axis("expiry").round(1)


def _banded(table: pd.DataFrame, columns: pd.MultiIndex, banded: Sequence[str], scale: float, label: str) -> Figure:
    mean, *ends = (pd.DataFrame(table[part]).set_axis(columns, axis=1) for part in ("mean", "lower", "upper"))
    return lines(mean, scale, label, {line: [end[line] for end in ends] for line in banded})


def premium(table: pd.DataFrame, terms: Sequence[str]) -> Figure:
    columns = pd.MultiIndex.from_product([["risk-neutral", "physical", "premium"], terms])
    return _banded(table, columns, ["premium"], 1e4, "volatility (bp)")


def unspanned(table: pd.DataFrame, terms: Sequence[str]) -> Figure:
    return _banded(table, pd.MultiIndex.from_product([["unspanned"], terms]), ["unspanned"], 100, "share (%)")


def distribution(fit: Estimate, term: str, alpha: float, covariance: Covariance) -> tuple[pd.DataFrame, Figure]:
    table = analysis.rate_distribution(fit, term, _QUANTILES, alpha=alpha, covariance=covariance)
    names = [f"{level:.0%} quantile" for level in _QUANTILES]
    columns = pd.MultiIndex.from_product([[measure.replace("_", "-") for measure in MEASURES], names])
    return table, _banded(table, columns.swaplevel(), names, 100, "rate (%)")
