"""What would otherwise be wrong, or do nothing, without a word."""

import dataclasses
import io
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.modelling.entries import require_values
from termjax.models import model_classes

SAVED = Path(__file__).parent / "saved_fits"
WRONG = tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=-0.01)
PANEL = tj.Panel(pd.bdate_range("2020", periods=12), ["zero_1Y"], np.linspace(0.03, 0.04, 12)[:, None])


@pytest.mark.parametrize(
    "use",
    [
        lambda: tj.price(WRONG, "zero_1Y", 0.03),
        lambda: tj.loadings(WRONG, "zero_1Y"),
        lambda: tj.loglik(WRONG, PANEL, noise=1e-3),
        lambda: tj.simulate(WRONG, "zero_1Y", 12),
        lambda: jax.eval_shape(lambda state: tj.price(WRONG, "zero_1Y", state), 0.03),
        lambda: jax.grad(lambda model: tj.price(model, "zero_1Y", 0.03)[0])(WRONG),
        lambda: tj.analysis.sweep(dataclasses.replace(WRONG, sigma=0.01), "zero_1Y", {"sigma[0]": [0.01, -0.01]}),
    ],
)
def test_a_value_outside_its_bounds_is_named(use):
    with pytest.raises(tj.TermjaxWarning, match=r"sigma\[0\] is -0.01 \(from 0 to inf\)"):
        use()


@pytest.mark.parametrize("cls", model_classes().values())
def test_no_published_or_fitted_estimate_is_outside_them(cls):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for model in [tj.load_model(SAVED / cls.name), *map(cls.published, cls.estimates)]:
            require_values(model)
    assert not [str(one.message) for one in caught]


def test_pruning_says_when_there_is_nothing_to_prune():
    fit = tj.load_fit(SAVED / "afns")
    with pytest.warns(tj.TermjaxWarning, match="afns declares none"):
        assert tj.prune_prices_of_risk(fit) is fit


@pytest.mark.parametrize("name", model_classes())
def test_a_panel_that_never_moves_is_refused_before_anything_is_compiled_for_it(name, monkeypatch):
    monkeypatch.setattr("termjax.estimation.objective.guessed", None)
    fit = tj.load_fit(SAVED / name)
    still = fit.panel.with_values(fit.panel.values * 1e-9 + np.nanmean(fit.panel.values, axis=0))
    with pytest.raises(tj.InputError, match="No quote ever moves"):
        tj.fit(fit.model, still, given=fit.given)


def test_a_name_that_the_output_cannot_encode_is_escaped(tmp_path, monkeypatch):
    (tmp_path / "Łódź.csv").write_text("date,Łódź:cds_5Y\n2020-01-02,1\n", encoding="utf-8")
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    monkeypatch.setattr(tj, "fit", lambda *_, **__: dataclasses.replace(saved, notes=("Łódź",)), raising=False)
    saved = tj.load_fit(SAVED / "vasicek")
    assert main(["fit", "vasicek", str(tmp_path / "Łódź.csv"), "--units=percent", "--out", str(tmp_path / "Ł")]) == 0
    assert "\\u0141ód\\u017a" in sys.stdout.buffer.getvalue().decode("cp1252")
