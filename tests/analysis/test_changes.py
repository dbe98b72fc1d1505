"""The split of a change in yields, forward tenors, and premia from other models."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy

import termjax as tj
from experiments import changes as study
from termjax.analysis.distributions import cross_covariances, state_distribution
from termjax.cli.main import main
from termjax.instruments.spans import Spans, standard_span

SAVED = Path(__file__).parents[1] / "saved_fits"
TRUTH, SERIES = (
    tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2),
    ["zero_1Y", "zero_5Y", "zero_10Y"],
)
pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def split():
    panel = tj.simulate(
        TRUTH, SERIES, pd.date_range("2000-01-31", periods=48, freq="ME"), noise=8e-4, persistence=0.7, dt=1 / 12
    )
    return tj.premia(panel, model=tj.models.Vasicek(), tenors=["5Y5Y", "10Y", "5Y"])


def test_a_forward_tenor_is_two_zero_yields():
    assert standard_span("60mx5y") == "5Y5Y" and standard_span("12m") == "1Y"
    spans = Spans.of(["5Y5Y", "10Y", "6M1Y"])
    assert spans.tenors == ["6M", "18M", "5Y", "10Y"]
    np.testing.assert_allclose(spans.weights.T, [[0, 0, -1, 2], [0, 0, 0, 1], [-0.5, 1.5, 0, 0]])


def test_premia_takes_another_model_and_forward_tenors(split):
    table = split.table
    assert split.fit.model.name == "vasicek" and split._tenors == ["5Y", "10Y", "5Y5Y"]
    for part in ("yield", "expectations", "premium"):
        np.testing.assert_allclose(table[f"{part}_5Y5Y"], 2 * table[f"{part}_10Y"] - table[f"{part}_5Y"], atol=1e-14)
    np.testing.assert_allclose(
        table["yield_5Y5Y"], tj.analysis.fitted(split.fit, "forward5Y_5Y").iloc[:, 0], atol=1e-14
    )
    other = tj.premia(split.fit.panel, method="regression", settings={"factors": 1}, tenors=["5Y", "10Y", "5Y5Y"]).table
    np.testing.assert_allclose(other["premium_5Y5Y"], 2 * other["premium_10Y"] - other["premium_5Y"], atol=1e-14)
    for model, words in {"hazard": "no term premium", "vasicec": "Did you mean", 3: "its class or its name"}.items():
        with pytest.raises(tj.InputError, match=words):
            tj.premia(split.fit.panel, model=model)


@pytest.mark.parametrize("smoothed", [False, True])
def test_the_errors_on_two_dates_covary_as_in_the_joint_normal_distribution(split, smoothed):
    fit, (start, end) = split.fit, (20, 23)
    model, rho, noise = fit.model, fit.noise_values["persistence"], fit.noise_values["noise"]
    years = (fit.panel._days - fit.panel._days[0]) / 365.25
    lags, rows = np.abs(years[:, None] - years), np.arange(48)
    # Any wide start is forgotten by then, so the stationary one serves.
    states = model.sigma**2 / (2 * model.kappa) * np.exp(-model.kappa * lags)
    loadings = np.kron(np.eye(48), tj.loadings(model, SERIES).linear)
    errors = np.kron(noise**2 * rho ** np.abs(rows[:, None] - rows), np.eye(3))
    seen = slice(None if smoothed else 3 * (end + 1))
    with_quotes, quotes = (states @ loadings.T)[:, seen], (loadings @ states @ loadings.T + errors)[seen, seen]
    expected = states - with_quotes @ scipy.linalg.solve(quotes, with_quotes.T)
    found = cross_covariances(fit, np.array([start, end]), np.array([end, end]), smoothed)
    np.testing.assert_allclose(found.ravel(), expected[[start, end], end], rtol=2e-3)
    np.testing.assert_allclose(found[1], state_distribution(fit, smoothed).covariances[end], rtol=1e-12)


def test_the_parts_add_up_to_the_quoted_move_and_the_band_is_far_narrower_than_the_levels(split, tmp_path, capsys):
    split.fit.save(tmp_path)
    (tmp_path / "events.csv").write_text("date,what\n2001-09-17,a cut\n1990-01-01,too early\n")
    command = ["changes", str(tmp_path), "--between", "2002-06:2003-06-30", "--events", str(tmp_path / "events.csv")]
    assert main([*command, "--tenors", "10Y,5Y5Y,7Y"]) == 0
    printed = capsys.readouterr()
    assert "Left out 1 event outside" in printed.err and "spans more news" in printed.err
    table = pd.read_csv(io.StringIO(printed.out), index_col=["start", "end", "tenor"])
    assert list(table) == ["quoted", "fitted", "expectations", "premium", "lower", "upper", "residual"]
    assert list(table.index.droplevel("tenor").unique()) == [("2002-06-30", "2003-06-30"), ("2001-08-31", "2001-09-30")]
    np.testing.assert_allclose(table["quoted"], table[["expectations", "premium", "residual"]].sum(axis=1), atol=1e-15)

    quotes, levels = (
        frame.loc["2003-06-30"] - frame.loc["2002-06-30"] for frame in (split.fit.panel.to_frame(), split.table)
    )
    year = table.xs("2002-06-30").droplevel("end")
    assert year["quoted"]["5Y5Y"] == pytest.approx(2 * quotes["zero_10Y"] - quotes["zero_5Y"], abs=1e-15)
    assert year["premium"]["10Y"] == pytest.approx(levels["premium_10Y"], abs=1e-15)
    assert 0 < (year["upper"] - year["lower"])["10Y"] < (split.table["upper_10Y"] - split.table["lower_10Y"]).min() / 2


@pytest.mark.parametrize(
    ("periods", "words"),
    [
        ([("2003", "2002")], "earlier date first"),
        ([("2002", "2020")], "no quotes at 2020"),
        (["1990-01-01"], "Every event is outside"),
        (["2002-06"], "An event is one day"),
        ([("2001", "2002", "2003")], "a start and an end"),
        ([], "Give from 1"),
    ],
)
def test_a_period_that_cannot_be_split_is_refused(split, periods, words):
    with pytest.raises(tj.InputError, match=words):
        tj.analysis.yield_changes(split.fit, periods)


def test_indexed_yields_have_their_parts_too():
    fit = tj.load_fit(SAVED / "real-nominal")
    (row,) = tj.analysis.yield_changes(fit, [fit.panel.dates[[5, -1]]], "5Y5Y").to_dict("records")
    levels = tj.analysis.inflation_split(fit, ["5Y", "10Y"]).iloc[[5, -1]].diff().iloc[-1]
    assert row["inflation"] == pytest.approx(2 * levels["inflation_10Y"] - levels["inflation_5Y"], abs=1e-14)
    assert row["real_expectations"] + row["inflation"] == pytest.approx(row["expectations"], abs=1e-12)
    assert row["inflation_lower"] < row["inflation"] < row["inflation_upper"]


@pytest.mark.slow
def test_the_band_of_a_change_covers_on_simulated_panels(tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "yields_alone.csv")
    assert table["coverage, %"].between(85, 95).all() and (table["band, bp"] < table["level's band, bp"]).all()
