"""Fits saved in format 1, of small simulated panels, open in this release. They are never written again."""

import json
from pathlib import Path

import numpy as np
import pytest

import termjax as tj
from termjax.models import model_classes

FOLDER = Path(__file__).with_name("saved_fits")


@pytest.mark.parametrize("name", model_classes())
def test_a_format_1_fit_opens_whole_and_prices_as_it_did(name):
    fit, saved = tj.load_fit(FOLDER / name), json.loads((FOLDER / name / "fit.json").read_text())
    assert saved["format"] == 1 and fit.model.name == name and fit.loglik == pytest.approx(saved["loglik"], abs=1e-9)
    assert fit.noise.to_dict() == saved["noise"] and saved["status"] in fit.summary()
    assert (fit.given is None) == (saved["given"] is None)
    np.testing.assert_allclose(tj.analysis.fitted(fit), fit.fitted, atol=1e-8)
