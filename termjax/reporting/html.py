"""HTML from templates, which escape every value."""

import functools
from typing import Any

import jinja2

from termjax.analysis.tables import error_table, parameter_table
from termjax.estimation.record import Estimate
from termjax.reporting.export import grid
from termjax.reporting.text import facts


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("termjax.reporting")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["grid"] = grid
    return templates


def rendered(template: str, fit: Estimate, **values: Any) -> str:
    return _templates().get_template(template).render({"facts": facts(fit), "notes": fit.notes} | values).lstrip()


def for_notebook(fit: Estimate) -> str:
    return rendered("notebook.html", fit, parameters=grid(parameter_table(fit)), errors=grid(error_table(fit)))
