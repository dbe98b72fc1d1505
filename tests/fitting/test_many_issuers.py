"""`credit` and `termjax credit`, on one issuer and on several; their stages, their scenarios and their updates."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import issuers as study
from termjax.cli.main import main
from termjax.fitting.batch import local
from termjax.fitting.credit.loadings import held_loadings

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::termjax.errors.ExtrapolationWarning"),
]
Hazard, NAMES, TENORS = tj.models.Hazard, ("A", "B", "C/1"), ("1Y", "5Y")
TRUTH = study.truth(NAMES)
DATES = pd.date_range("2010-01-01", periods=320, freq="7D")
SERIES = [f"{name}:cds_{tenor}" for name in NAMES for tenor in TENORS]
READ = ["--units", "decimal", "--curve", "2%"]


@pytest.fixture(scope="module")
def drawn():
    return tj.simulate(TRUTH, SERIES, DATES, key=1, noise=1e-4, dt="calendar", return_states=True)


@pytest.fixture(scope="module")
def folder(drawn, tmp_path_factory):
    place = tmp_path_factory.mktemp("credit")
    drawn[0].to_frame()[:-4].to_csv(place / "cds.csv")
    assert main(["credit", str(place / "cds.csv"), *READ, "--intensity-ratio", "2", "--out", str(place / "out")]) == 0
    return place / "out"


@pytest.fixture(scope="module")
def result(folder):
    return tj.load_credit(folder)


def test_the_files_have_each_issuers_probabilities_on_every_date_and_the_joint_ones(folder, result, drawn):
    table = pd.read_csv(folder / "credit_risk.csv", parse_dates=["date"])
    assert list(table.columns[:3]) == ["date", "issuer", "hazard"] and len(table) == 3 * 316 and table.hazard.min() >= 0
    np.testing.assert_allclose(table.iloc[:, 2:], result.table.iloc[:, 2:], rtol=1e-6, atol=1e-12)
    for name in NAMES:
        own, true = table[table.issuer == name], 1 - tj.price(TRUTH, f"{name}:survival_5Y", drawn[1][:-4])[:, 0]
        np.testing.assert_allclose(own.risk_neutral_pd_5Y, true, rtol=0.08)
        assert (own.actual_pd_1Y / own.physical_pd_1Y).between(0.5, 0.52).all()
        assert result[name]._pace == "month" and 0.7 < study.expected_over_found(result[name]) < 1.4
    joint = pd.read_csv(folder / "joint_default.csv").set_index(["horizon", "defaults"])
    assert list(joint.columns) == ["risk_neutral", "physical", "actual"]
    np.testing.assert_allclose(joint.groupby("horizon").sum(), 1.0)
    for measure in joint:
        assert joint[measure]["5Y"] @ np.arange(4) == pytest.approx(table[f"{measure}_pd_5Y"][-3:].sum(), rel=1e-3)
    assert (pd.read_csv(folder / "default_pairs.csv").physical_correlation > 0).all()
    assert (result.issuers.explained > 0.95).all() and result.issuers.common_share.between(0.3, 0.95).all()
    page = (folder / "report.html").read_text()
    assert page.index("Default probabilities") < page.index("Common share") < page.index("Joint default")
    assert "lower bounds" in page and "lower bounds" in " ".join(result.summary().split())


def test_issuers_do_not_load_on_the_average_of_their_own_parts():
    """The second factor is that, and hardly moves."""
    factors = {"kappa": [1, 1], "theta": [0.01, 0.01], "sigma": [0.15, 0.01], "kappa_q": [-0.1, 0.2]}
    model = Hazard(common=2, factors=0, flat_rate=0.02, **factors)
    random, dates = np.random.default_rng(0), DATES[:100]
    common, own = 0.01 * random.gamma(0.7, size=100), 0.01 * random.gamma(4, 0.25, size=(30, 100))
    true = np.resize([0.5, 1.0, 1.5], 30)

    def spreads(*states):
        return pd.DataFrame(tj.price(model, ["cds_1Y", "cds_5Y"], np.column_stack(states)), dates, TENORS)

    index, states = spreads(common, own.mean(axis=0)), np.column_stack([common, own.mean(axis=0)])
    curves = {str(i): spreads(true[i] * common, own[i]) for i in range(30)}
    fit = SimpleNamespace(model=model, state_values=states, panel=SimpleNamespace(dates=dates))
    held = pd.DataFrame(held_loadings(index, fit, curves, dates)).T
    assert (held["weight[0]"] == 1).all() and (held["weight[1]"] == 0).all()
    np.testing.assert_allclose(held["loading[0]"].groupby(true).mean(), [0.5, 1.0, 1.5], rtol=0.25)


def test_a_second_run_fits_nothing_again(folder, monkeypatch, capsys, tmp_path):
    shutil.copytree(folder / "estimates", tmp_path / "estimates")  # as a kill may leave it
    monkeypatch.setattr(local, "estimate", None)
    assert (
        main(
            [
                "credit",
                str(folder.parent / "cds.csv"),
                *READ,
                "--default-rate",
                "0.1%",
                "--default-rate",
                "B=1%",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert "actual PD" in capsys.readouterr().out
    means = pd.read_csv(tmp_path / "credit_risk.csv").groupby("issuer").actual_pd_1Y.mean()
    np.testing.assert_allclose(means, [0.001, 0.01, 0.001], rtol=1e-6)


def test_scenarios_draw_the_defaults_that_joint_default_counts(result):
    for measure, column in (("risk-neutral", "risk_neutral"), ("physical", "actual")):
        paths = result.scenarios(20_000, 5, dt="1Y", measure=measure)
        drawn = np.bincount(np.isfinite(paths.default_times).sum(axis=1), minlength=4) / 20_000
        found = result.joint.counts[column].xs("5Y", level="horizon").to_numpy()
        assert (np.abs(drawn - found) < 4 * np.sqrt(found / 20_000) + 1e-4).all()
    np.testing.assert_array_equal(paths["A"].states[..., 0], paths["B"].states[..., 0])
    assert abs(np.corrcoef(paths["A"].states[:, -1, 1], paths["B"].states[:, -1, 1])[0, 1]) < 0.05
    alone = result.scenarios(500, 5, dt="1Y", issuers="B")
    np.testing.assert_array_equal(alone.default_times.B, paths.default_times.B[:500])


def test_a_book_loses_on_the_paths_where_its_issuers_default(result):
    paths, end = result.scenarios(4000, 4, dt="3M", measure="risk-neutral", match_curve=True), "2020-12-20"
    book = {tj.CDS("a", 0.01, end, issuer="A"): -1e6, tj.Bond("b", 0.05, end, issuer="B"): 1e6}
    values, hit = paths.value(book), np.isfinite(paths.default_times)
    gains = values[:, -1] - values[:, 0]
    assert gains[hit.A | hit.B].max() < -3e5 < np.quantile(gains[~(hit.A | hit.B)], 0.01)
    discounted = values[:, -1] * paths["A"].discount[:, -1] - values[:, 0]
    assert abs(discounted.mean()) < 3 * discounted.std() / np.sqrt(4000)
    assert paths.risk(book, alpha=0.01).value_at_risk.iloc[-1] > 4e5
    with pytest.raises(tj.InputError, match="must be one of A, B"):
        paths.value({tj.CDS("d", 0.01, end, issuer="D"): 1.0})


def test_update_carries_it_on_whatever_the_order_and_leaves_out_a_slip(folder, drawn, tmp_path, capsys):
    later = drawn[0].to_frame()[-4:]
    slipped = later.copy()
    slipped.iloc[1, :2] *= 100
    gapped = later.mask(slipped != later)
    files = {"gapped": gapped, "b": slipped.iloc[:, 2:4], "others": slipped.drop(columns=SERIES[2:4])}
    for name, frame in files.items():
        frame.to_csv(tmp_path / f"{name}.csv")
    assert main(["update", str(folder), str(tmp_path / "gapped.csv"), "--out", str(tmp_path / "once")]) == 0
    assert main(["update", str(folder), str(tmp_path / "b.csv"), "--out", str(tmp_path / "twice")]) == 0
    assert main(["update", str(tmp_path / "twice"), str(tmp_path / "others.csv")]) == 0
    assert "not in these files" in capsys.readouterr().err
    before, once, twice = (
        pd.read_csv(own / "credit_risk.csv") for own in (folder, tmp_path / "once", tmp_path / "twice")
    )
    assert len(once) == len(before) + 11 and "actual_pd_5Y" in once
    pd.testing.assert_frame_equal(once, twice, rtol=1e-5)
    np.testing.assert_allclose(once.risk_neutral_pd_5Y[: len(before)], before.risk_neutral_pd_5Y, rtol=1e-9)
    assert set(tj.load_fit(tmp_path / "twice/own/A").left_out.reason) == {"units"}
    assert main(["update", str(tmp_path / "once"), str(tmp_path / "gapped.csv"), "--refit"]) == 0
    assert f"to {DATES[-1]:%Y-%m-%d}, and filtered" in " ".join(capsys.readouterr().out.split())


def test_a_file_an_issuer_on_a_curve_by_date_with_one_that_cannot_be_fitted(drawn, tmp_path, capsys):
    frame = drawn[0].to_frame()
    tj.Panel(DATES, ["zero_1Y", "zero_5Y", "zero_10Y"], np.tile([0.02, 0.021, 0.022], (320, 1))).to_frame().to_csv(
        tmp_path / "zeros.csv"
    )
    files = []
    for name, (column, rows) in {"ford": (1, slice(-1)), "gm": (3, slice(-1)), "new": (5, slice(3))}.items():
        frame.iloc[rows, column].rename("cds_5Y").to_csv(tmp_path / f"{name}.csv")
        files.append(str(tmp_path / f"{name}.csv"))
    options = ["--units", "decimal", "--curve", str(tmp_path / "zeros.csv"), "--fix", "loss=0.75"]
    assert main(["credit", *files, *options, "--out", str(tmp_path / "out")]) == 3
    said = " ".join(capsys.readouterr().out.split())
    assert "new has no fit. Too little data" in said and "cannot tell the slope" in said and "rate of 75%" in said
    assert "figures for 1Y rest on the model's form alone" in said
    frame.iloc[-1:, 1].rename("cds_5Y").to_csv(tmp_path / "ford.csv")
    assert main(["update", str(tmp_path / "out"), files[0]]) == 3
    last = pd.read_csv(tmp_path / "out/credit_risk.csv").iloc[-1]
    assert (last.date, last.issuer) == (f"{DATES[-1]:%Y-%m-%d}", "ford")
    assert last.spread_5Y == pytest.approx(frame.iloc[-1, 1], rel=0.05)


def test_one_issuers_folder_is_a_fits_too(drawn, tmp_path, capsys):
    frame = drawn[0].to_frame().iloc[:, :2].set_axis(["cds_1Y", "cds_5Y"], axis=1)
    out = tmp_path / "out"
    frame[:100].to_csv(tmp_path / "acme.csv")
    frame[100:102].to_csv(tmp_path / "later.csv")
    assert main(["credit", str(tmp_path / "acme.csv"), *READ, "--out", str(out)]) == 0
    assert "short-sample" in capsys.readouterr().out and not (out / "joint_default.csv").exists()
    assert main(["update", str(out), str(tmp_path / "later.csv"), "--refit"]) == 0
    (out / "credit_risk.csv").unlink()
    assert main(["report", str(out)]) == 0
    table = pd.read_csv(out / "credit_risk.csv")
    assert (
        len(table) == 102
        and set(table.issuer) == {"acme"}
        and json.loads((out / "fit.json").read_text())["format"] == 5
    )
    assert tj.load_fit(out).priors["anchor.theta[0]"]["estimate"] == pytest.approx(0.0, abs=0.2)


def test_stages_estimate_the_loadings_and_are_updated(drawn, tmp_path):
    monthly = drawn[0].resample("month").to_frame()
    out = tmp_path / "out"
    monthly[:-1].to_csv(tmp_path / "cds.csv")
    monthly[-1:].to_csv(tmp_path / "later.csv")
    settings = ["--set", "common=1", "--set", "factors=1", "--set", "own_mean=true"]
    assert main(["stages", "hazard", str(tmp_path / "cds.csv"), *READ, *settings, "--out", str(out)]) == 0
    assert main(["update", str(out), str(tmp_path / "later.csv")]) == 0
    fits = {name: tj.load_fit(out / "own" / name) for name in "AB"}
    assert len(fits["A"].panel) == len(tj.load_fit(out / "common").panel) == len(monthly)
    assert float(fits["B"].model.loading[0] / fits["A"].model.loading[0]) == pytest.approx(1.5, rel=0.25)
    assert tj.analysis.joint_default(fits, "5Y").pairs["physical", "correlation"].min() > 0


def test_a_joint_fit_gives_back_the_loadings_and_the_correlation(drawn):
    fit = tj.fit(
        Hazard(common=1, factors=1, own_mean=True),
        drawn[0].select(instruments=SERIES[:4]),
        curve=0.02,
        dt="calendar",
    )
    assert fit.converged and fit.model.issuers == ("A", "B") and "sigma[0]" not in fit.free_names
    assert float(fit.model.loading[1] / fit.model.loading[0]) == pytest.approx(1.5, rel=0.15)
    found = tj.analysis.joint_default(fit, "5Y").pairs["risk_neutral", "correlation"].iloc[0]
    assert found == pytest.approx(study.true_correlation(TRUTH, drawn[1].iloc[-1].to_numpy())[0, 1], rel=0.3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"curve": None}, "needs a riskless curve"),
        ({"intensity_ratio": 2, "default_rate": 0.01}, "Leave one out"),
        ({"default_rate": 5}, "share of like issuers"),
        ({"settings": {"common": 0}}, "termjax batch"),
        ({"dt": 1.0}, "keyword 'dt'"),
        ({"fix": {"kapa": 1.0}}, "kapa"),
    ],
)
def test_a_bad_request_is_refused_before_any_fit(drawn, keywords, message):
    with pytest.raises(tj.InputError, match=message):
        tj.credit(drawn[0], **{"curve": 0.02} | keywords)


def test_too_many_issuers_for_one_filter_are_sent_to_the_stages():
    panel = tj.Panel(DATES, [f"N{number}:cds_5Y" for number in range(6)], np.full((320, 6), 0.01))
    with pytest.raises(tj.InputError, match=r"13 factors.*in stages"):
        tj.fit(Hazard(common=1), panel, curve=0.02)


def test_a_saved_folder_of_many_issuers_opens_whole():
    saved = Path(__file__).parents[1] / "saved_fits/format-5-credit"
    result = tj.load_credit(saved)
    np.testing.assert_allclose(result.joint.counts, pd.read_csv(saved / "joint_default.csv").iloc[:, 2:], atol=1e-8)
    assert result["B"].options.filter == "projected" and result.common.model.factor_names() == ("common1",)


def test_two_banks_are_fitted_and_expect_the_hazards_that_came(data_dir):
    panel = tj.read_panel(data_dir / "cds_banks.csv", units="percent")
    series = [f"{bank}:cds_{years}Y" for bank in ("CITI", "HSBC") for years in (1, 3, 5, 10)]
    result = tj.credit(panel.select(instruments=series).resample("month"), curve=0.02)
    assert not result.checks and result.table.hazard.min() >= 0 and result.issuers.explained.min() > 0.95
    assert all(0.7 < study.expected_over_found(fit) < 1.4 for fit in result.values())
