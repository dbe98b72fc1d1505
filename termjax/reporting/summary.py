"""A fit as plain text, and as HTML from templates, which escape every value."""

import functools
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from termjax.analysis.tables import error_table, parameter_table
from termjax.estimation.record import Estimate
from termjax.modelling.model import declarations
from termjax.reporting.export import grid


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


def facts(fit: Estimate) -> dict[str, str]:
    """What was fitted, to what, and how it ended."""
    panel, options = fit.panel, fit.options
    stated = {k: v for k, v in fit.model.to_parameters().items() if k not in declarations(fit.model)}
    settings = ", ".join(f"{key}={value}" for key, value in stated.items() if isinstance(value, str | int | float))
    step = options.dt if isinstance(options.dt, str) else f"{options.dt:.6g} years"
    initial = options.initial or "default" if isinstance(options.initial, str | None) else "given"
    found = {
        "Model": fit.model.name + (f" ({settings})" if settings else "") + f", {len(fit.model.factor_names())} factors",
        "Data": f"{len(panel.dates)} dates from {panel.dates[0]:%Y-%m-%d} to {panel.dates[-1]:%Y-%m-%d}, "
        f"{len(panel.instruments)} series, {np.isfinite(panel.values).sum()} quotes",
        "Method": f"{options.filter} filter, step {step}, {initial} initial law, {fit.covariance_type} standard errors",
    }
    if options.solver is not None:
        found["Solver"] = str(options.solver)
    if fit.given is not None:
        found["Given"] = f"{fit.given.model.name} fit of {', '.join(fit.given.model.factor_names())}"
    return found | {"Log-likelihood": f"{fit.loglik:.3f}", "Status": fit.status}


def summary(fit: Estimate) -> str:
    head = "\n".join(f"{label + ':':16}{text}" for label, text in facts(fit).items())
    parameters = text_table(parameter_table(fit), {"estimate": ".6g", "std_error": ".3g", "t": ".2f"})
    errors = text_table(error_table(fit), dict.fromkeys(("mean", "std", "max", "auto", "explained"), ".2f"))
    parts = [head, parameters, f"Pricing errors, observed less fitted (explained variation in percent)\n{errors}"]
    if fit.notes:
        wrapped = (
            textwrap.fill(n, 120, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
            for n in fit.notes
        )
        parts.append("\n".join(["Notes", *wrapped]))
    return "\n\n".join(parts)


@functools.cache
def _templates() -> Any:
    import jinja2  # which a fit on the command line does not need

    loader = jinja2.PackageLoader("termjax.reporting")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["grid"] = grid
    return templates


def rendered(template: str, fit: Estimate, **values: Any) -> str:
    return _templates().get_template(template).render({"facts": facts(fit), "notes": fit.notes} | values).lstrip()


def for_notebook(fit: Estimate) -> str:
    return rendered("notebook.html", fit, parameters=grid(parameter_table(fit)), errors=grid(error_table(fit)))
