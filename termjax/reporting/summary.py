"""A fit as plain text, and as HTML from templates, which escape every value."""

import functools
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from termjax.analysis.checks import checks
from termjax.analysis.economics import economics
from termjax.analysis.residuals import brief_errors
from termjax.analysis.tables import listed, parameter_table, prior_table
from termjax.errors import counted
from termjax.estimation.record import Estimate, qualified
from termjax.estimation.reported import reported_kind, trusted_kind
from termjax.estimation.state_space import filter_name
from termjax.flags import attributed
from termjax.instruments.conventions import described
from termjax.modelling.entries import entries
from termjax.modelling.model import declarations
from termjax.reporting.export import grid

PRIORS = "Priors. The weight is how far the prior, and not the data, decides the estimate: from 0 to 1"


def text_table(table: pd.DataFrame, formats: Mapping[str, str]) -> str:
    """Numbers in the format given for their column, a blank for NaN, and text to the left."""
    columns = [[str(table.index.name or ""), *map(str, table.index)]]
    right = [False]
    for name, values in table.items():
        right.append(name in formats)
        cells = (("" if np.isnan(v) else format(v, formats[name])) if name in formats else str(v) for v in values)
        columns.append([str(name), *cells])
    padded = [
        [(c.rjust if r else c.ljust)(max(map(len, cells))) for c in cells]
        for cells, r in zip(columns, right, strict=True)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def facts(fit: Estimate, kind: str | None = None) -> dict[str, str]:
    """What was fitted, to what, and how it ended. `kind` names any other standard errors than its own."""
    panel, options = fit.panel, fit.options
    stated = {k: v for k, v in fit.model.to_parameters().items() if k not in declarations(fit.model)}
    settings = ", ".join(f"{key}={value}" for key, value in stated.items() if isinstance(value, str | int | float))
    step = options.dt if isinstance(options.dt, str) else f"{options.dt:.6g} years"
    initial = options.initial or "default" if isinstance(options.initial, str | None) else "given"
    factors = counted(len(fit.model.factor_names()), "factor")
    found = {
        "Model": fit.model.name + (f" ({settings})" if settings else "") + f", {factors}",
        "Data": f"{len(panel.dates)} dates from {panel.dates[0]:%Y-%m-%d} to {panel.dates[-1]:%Y-%m-%d}, "
        f"{len(panel.instruments)} series, {np.isfinite(panel.values).sum()} quotes",
        "Conventions": described(panel.instruments),
        "Method": f"{filter_name(fit.model, panel, options.filter)} filter, step {step}, {initial} initial "
        f"distribution, {kind or reported_kind(fit)} standard errors",
    }
    if options.volatility:
        found["Volatility"] = f"{options.volatility}, under the physical measure only"
    if options.solver is not None:
        found["Solver"] = str(options.solver)
    if fit.model.takes_curve:
        flat = f"a flat {100 * entries(fit.model)['flat_rate']:.4g}%, continuously compounded"
        found["Discounting"] = flat if panel.curve is None else "each date's own curve"
    if fit.given is not None:
        found["Given"] = f"{fit.given.model.name} fit of {', '.join(fit.given.model.factor_names())}"
    return found | {"Log-likelihood": f"{fit.loglik:.3f}", "Status": qualified(fit.status, fit.extended, fit._arrivals)}


def _parameters(fit: Estimate) -> pd.DataFrame:
    return listed(fit, parameter_table(fit))


def _others(fit: Estimate) -> dict[str, pd.DataFrame]:
    """The tables beside the parameters', by title."""
    tables = {f"In economic terms, with 95% intervals from the {trusted_kind(fit)} covariance": economics(fit)}
    if fit.priors:
        tables[PRIORS] = prior_table(fit)
    return tables | {"Pricing errors, observed less fitted (explained variation in percent)": brief_errors(fit)}


def _listed(title: str, texts: Iterable[str]) -> list[str]:
    lines = [
        textwrap.fill(one, 120, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False) for one in texts
    ]
    return ["\n".join([title, *lines])] if lines else []


def wrapped(caption: str) -> str:
    return textwrap.fill(caption.strip(), 120, break_on_hyphens=False)


def framed(failed: Mapping[str, str], about: Mapping[str, str], tables: Iterable[str], notes: Iterable[str]) -> str:
    """Any checks that fail, then the facts, the tables and the notes."""
    head = "\n".join(f"{label + ':':16}{attributed(text)}" for label, text in about.items())
    alerts = _listed("Checks that this fit fails", (f"{code}: {text}" for code, text in failed.items()))
    head += "" if failed else f"\n{'Checks:':16}all passed"
    return "\n\n".join([*alerts, head, *tables, *_listed("Notes", map(attributed, notes))])


def summary(fit: Estimate) -> str:
    parameters = text_table(_parameters(fit), {"estimate": ".6g", "std_error": ".3g", "t": ".2f"})
    formats = dict.fromkeys(("mean", "std", "max", "auto", "explained", "weight"), ".2f")
    formats |= dict.fromkeys(("estimate", "lower", "upper", "deviation", "std_error"), ".4g")
    tables = (
        f"{title}\n{text_table(table, formats | ({'mean': '.4g'} if title == PRIORS else {}))}"
        for title, table in _others(fit).items()
    )
    return framed(checks(fit), facts(fit), [parameters, *tables], fit.notes)


@functools.cache
def _templates() -> Any:
    import jinja2  # which a fit on the command line does not need

    loader = jinja2.PackageLoader("termjax.reporting")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["grid"] = grid
    return templates


def rendered(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values).lstrip()


def for_notebook(fit: Estimate) -> str:
    overview = {"facts": facts(fit), "notes": fit.notes, "checks": checks(fit)}
    return rendered("notebook.html", parameters=_parameters(fit), tables=_others(fit), **overview)
