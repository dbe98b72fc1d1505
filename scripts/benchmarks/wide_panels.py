"""The likelihood and its gradient on a panel ten times as wide, against ten times the narrow panel's time."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

import termjax as tj
from scripts.benchmarks.harness import Row, fastest, require_agreement

_DATES = pd.bdate_range("2001-07-25", periods=500)
_COPIES = 10


def _widened(model: tj.Model, panel: tj.Panel) -> tuple[tj.Model, tj.Panel]:
    """Every issuer ten times over, under new names."""
    parameters = model.to_parameters()
    loadings = {f"{issuer}{copy}": row for copy in range(_COPIES) for issuer, row in parameters["loadings"].items()}
    instruments = [
        dataclasses.replace(one, issuer=f"{one.issuer}{copy}") for copy in range(_COPIES) for one in panel.instruments
    ]
    wide = tj.Panel(panel.dates, tuple(instruments), np.tile(panel.values, _COPIES))
    return tj.models.CommonFactors(**parameters | {"loadings": loadings}), wide


def _compared(what: str, model: tj.Model, instruments: list, noise: float) -> Row:
    panel = tj.simulate(model, instruments, _DATES, noise=noise, state=[-0.16, 0.18, 0.75])
    # Ten copies of a quote, each with ten times the variance, say what it says. The likelihoods differ by a constant.
    cases = [(model, panel, noise), (*_widened(model, panel), noise * _COPIES**0.5)]
    calls = [
        functools.partial(jax.jit(jax.value_and_grad(functools.partial(tj.loglik, panel=quotes, noise=size))), own)
        for own, quotes, size in cases
    ]
    constant = panel.values.size / 2 * ((_COPIES - 1) * np.log(2 * np.pi * noise**2) + _COPIES * np.log(_COPIES))
    require_agreement(what, calls[1]()[0] + constant, calls[0]()[0], 1e-3)
    narrow, wide = fastest(calls, repeats=7)
    title = f"Likelihood and gradient, {_COPIES * len(instruments)} {what} on {len(_DATES)} dates"
    return Row(title, 1e3 * wide, 1e3 * _COPIES * narrow, "ms", f"{_COPIES} × the time for {len(instruments)}")


def run() -> list[Row]:
    model = tj.models.CommonFactors.published("common")
    issuers = list(model.to_parameters()["loadings"])
    bonds = [tj.Bond(year, 0.07, f"{year}-06-15", issuer=issuer) for issuer in issuers for year in (2006, 2011)]
    return [
        _compared("CDS spreads", model, [f"{issuer}:cds_5Y" for issuer in issuers], 5e-4),
        _compared("bonds", model, bonds, 5e-3),
    ]
