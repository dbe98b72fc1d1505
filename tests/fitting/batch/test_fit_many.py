"""Everything here fits one shape, so that it compiles once."""

import csv
import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.estimation import likelihood as objective
from termjax.fitting.batch import local

pytestmark = pytest.mark.slow
MODEL = tj.models.Vasicek()


@pytest.fixture(scope="module")
def panels(draw):
    return {name: draw(seed) for seed, name in enumerate("abc")}


@pytest.fixture(scope="module")
def alone(panels):
    return {name: tj.fit(MODEL, panel) for name, panel in panels.items()}


@pytest.fixture
def fitted(monkeypatch):
    """The names that have really been fitted."""
    names, attempt = [], local.attempt

    def counted(job, *rest):
        names.append(job.name)
        return attempt(job, *rest)

    monkeypatch.setattr(local, "attempt", counted)
    return names


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def test_a_batch_is_the_fits_alone_and_compiles_nothing_more(panels, alone, monkeypatch):
    monkeypatch.setattr(objective, "run_filter", None)  # tracing again would fail
    batch = tj.fit_many(MODEL, panels, workers=2)
    assert list(batch) == ["a", "b", "c"]
    assert repr(batch) == "<Batch of 3: 3 converged, 0 not converged, 0 failed>"
    for name, fit in alone.items():
        pd.testing.assert_frame_equal(batch[name].parameters, fit.parameters)
        row, kappa = batch.table.loc[name], fit.parameters.loc["kappa[0]"]
        assert (row["loglik"], row["kappa[0]"], row["kappa[0] std_error"]) == (fit.loglik, *kappa.iloc[:2])


def test_bad_panels_fail_alone(panels, alone):
    good = panels["a"]
    bad = {
        "no dates": tj.Panel(good.dates[:0], good.instruments, good.values[:0]),
        "no quotes": dataclasses.replace(good, values=good.values * np.nan),
        "nonsense": dataclasses.replace(good, values=np.random.default_rng(0).normal(0, 1e150, good.values.shape)),
        "unpriced": dataclasses.replace(good, instruments=("zero_1Y", "zero_3Y", "cds_5Y")),
        "frame": good.to_frame(),
    }
    with pytest.warns(tj.TermjaxWarning, match="No fit for no dates, no quotes"):
        batch = tj.fit_many(MODEL, bad | {"good": good})
    assert list(batch) == ["good"]
    assert batch["good"].loglik == alone["a"].loglik
    causes = ["no dates", "no quotes", "not finite", "cds_5Y", "Expected a Panel"]
    assert all(words in batch.failures[name] for name, words in zip(bad, causes, strict=True)), batch.failures
    assert batch.table["converged"].tolist() == [False] * 5 + [True]
    with pytest.raises(KeyError, match="no quotes"):
        batch["no quotes"]


def test_each_name_may_have_its_own_arguments(panels, alone):
    with pytest.warns(tj.TermjaxWarning, match="No fit for c"):
        batch = tj.fit_many({"a": MODEL, "b": MODEL}, panels, start={"a": alone["a"]})
    assert batch["a"].evaluations < alone["a"].evaluations
    assert batch["b"].evaluations == alone["b"].evaluations
    assert "none for this one" in batch.failures["c"]
    with pytest.warns(tj.TermjaxWarning, match="Its earlier stage failed"):
        tj.fit_many(MODEL, {"c": panels["c"]}, given=batch)


def test_starts_in_threads_find_what_they_find_in_turn(panels):
    together, in_turn = tj.fit(MODEL, panels["a"], starts=3), tj.fit_many(MODEL, [panels["a"]], starts=3, workers=1)[0]
    assert (together.loglik, together.notes) == (in_turn.loglik, in_turn.notes)
    assert "of 3 starts" in together.notes[-1]


def test_running_again_fits_only_what_has_changed(panels, draw, tmp_path, fitted):
    first = tj.fit_many(MODEL, panels, out=tmp_path)
    fitted.clear()
    pd.testing.assert_frame_equal(tj.fit_many(MODEL, panels, out=tmp_path, workers=1).table, first.table)
    assert not fitted

    (tmp_path / "c" / "states.csv").write_text("date")
    with (
        pytest.warns(match="kept as states.kept-1.csv"),
        pytest.warns(tj.TermjaxWarning, match="Fitting again.*: b, c"),
    ):
        second = tj.fit_many(MODEL, panels | {"b": draw(7), "d": draw(8)}, out=tmp_path)
    assert sorted(fitted) == ["b", "c", "d"]
    assert tj.load_fit(tmp_path / "b").loglik == second["b"].loglik != first["b"].loglik

    with pytest.warns(tj.TermjaxWarning, match="Fitting again.*: a"):
        assert tj.fit_many(MODEL, {"a": panels["a"]}, out=tmp_path, covariance="hessian")["a"].converged
    with pytest.warns(tj.TermjaxWarning, match="from an earlier run"):
        tj.fit_many(MODEL, {"a": None}, out=tmp_path)


def test_the_summary_keeps_the_names_of_earlier_runs(panels, tmp_path):
    with pytest.warns(tj.TermjaxWarning, match="No fit for none"):
        tj.fit_many(MODEL, {"=a/": panels["a"], "none": None, "b": panels["b"], 3: panels["c"]}, out=tmp_path)
    whole = (tmp_path / "summary.csv").read_text()
    assert list(tj.fit_many(MODEL, {"b": panels["b"]}, out=tmp_path)) == ["b"]
    assert (tmp_path / "summary.csv").read_text() == whole
    rows = summary(tmp_path)
    (tmp_path / "summary.csv").unlink()
    tj.fit_many(MODEL, {"b": panels["b"]}, out=tmp_path)
    assert summary(tmp_path) == {name: row for name, row in rows.items() if name != "none"}


def test_a_save_that_was_cut_short_is_completed_without_fitting_again(panels, tmp_path, fitted):
    tj.fit_many(MODEL, {"a": panels["a"]}, out=tmp_path)
    states, listed = tmp_path / "a/states.csv", json.loads((tmp_path / "a/fit.json").read_text())["files"]
    content = states.read_bytes()
    states.rename(states.with_name(f".states.csv.{listed['states.csv']}.termjax"))
    tj.fit_many(MODEL, {"a": panels["a"]}, out=tmp_path)
    assert (fitted, states.read_bytes()) == (["a"], content)


def test_an_interruption_keeps_what_is_done(panels, tmp_path, monkeypatch, fitted):
    counted = local.attempt

    def interrupted(job, *rest):
        if fitted:
            raise KeyboardInterrupt
        return counted(job, *rest)

    monkeypatch.setattr(local, "attempt", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tj.fit_many(MODEL, panels, out=tmp_path, workers=1)
    assert [row["converged"] for row in summary(tmp_path).values()] == ["True", "False", "False"]
    assert "resume" in summary(tmp_path)["b"]["status"]
    monkeypatch.setattr(local, "attempt", counted)
    assert len(tj.fit_many(MODEL, panels, out=tmp_path, workers=1)) == 3
    assert fitted == ["a", "b", "c"]


def test_names_stay_inside_the_folder_and_stay_text(panels, tmp_path):
    out = tmp_path / "out"
    batch = tj.fit_many(MODEL, dict(zip(["../up", "=1+1", "summary.csv"], panels.values(), strict=True)), out=out)
    assert list(tmp_path.iterdir()) == [out]
    assert list(summary(out)) == ["../up", "'=1+1", "summary.csv"]
    assert [tj.load_fit(out / folder).loglik for folder in batch.table["folder"]] == batch.table["loglik"].tolist()


def test_the_files_of_others_are_left_alone(panels, tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.warns(tj.TermjaxWarning, match="No fit for a"):
        assert list(tj.fit_many(MODEL, panels, out=tmp_path)) == ["b", "c"]
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(tj.InputError, match="not the summary of a batch"):
        tj.fit_many(MODEL, panels, out=tmp_path)
    assert (tmp_path / "a").read_text() == (tmp_path / "summary.csv").read_text() == "mine"


def test_windows_are_fitted_by_their_last_dates(draw, tmp_path):
    panel = draw(0, 160)
    batch = tj.fit_many(MODEL, tj.windows(panel, 120, step=20), out=tmp_path)
    assert list(batch.estimates.index) == list(panel.dates[[119, 139, 159]])
    assert (
        tj.load_fit(tmp_path / f"{panel.dates[-1]:%Y-%m-%d}").loglik
        == tj.fit(MODEL, panel.select(panel.dates[40])).loglik
    )


def test_the_bootstrap_agrees_with_the_standard_errors(alone):
    fit = alone["a"]
    found = tj.bootstrap(fit, 50).statistics().loc[["sigma[0]", "noise"]]
    reported = fit.parameters.loc[found.index]
    assert found["truth"].tolist() == reported["estimate"].tolist()
    # The spread of 50 draws is itself uncertain by a tenth, and so is the sandwich of 120 dates.
    np.testing.assert_allclose(found["std"], reported["std_error"], rtol=0.4)
    assert (found["lower"] < found["truth"]).all()
    assert (found["truth"] < found["upper"]).all()


def test_the_bootstrap_keeps_the_gaps_and_can_be_extended(panels, tmp_path, fitted):
    gaps = np.random.default_rng(0).random((120, 3)) < 0.2
    fit = tj.fit(MODEL, dataclasses.replace(panels["a"], values=np.where(gaps, np.nan, panels["a"].values)))
    few, more = (tj.bootstrap(fit, draws, out=tmp_path, workers=1) for draws in (2, 3))
    assert fitted == [0, 1, 2]
    assert few[1].loglik == more[1].loglik != more[2].loglik
    assert (np.isnan(more[2].panel.values) == gaps).all()


def test_the_bootstrap_of_a_fit_at_a_bound_also_starts_from_the_data(alone):
    draw = tj.bootstrap(dataclasses.replace(alone["a"], bound_names=("kappa[0]",)), 1)[0]
    assert "2 of 2 starts reached this likelihood." in draw.notes


def test_a_recovery_study_starts_from_the_data(panels):
    truth = tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01, price_of_risk=-0.2)
    study = tj.monte_carlo(truth, panels["a"].instruments, panels["a"].dates, 30, noise=2e-4)
    afresh = tj.fit(MODEL, study[3].panel)
    assert (study[3].loglik, study[3].evaluations) == (afresh.loglik, afresh.evaluations)
    found = study.statistics(alpha=0.1).loc["sigma[0]"]
    misses = np.array([fit.model.sigma[0] for fit in study.values()]) - 0.01
    assert found["bias"] == pytest.approx(misses.mean())
    assert abs(found["bias"]) < 3 * found["std"] / np.sqrt(30)
    assert found["coverage"] == np.mean(np.abs(misses) <= 1.644854 * study.std_errors["sigma[0]"])


def test_the_command_fits_each_file(panels, alone, tmp_path, capsys):
    for name, panel in panels.items():
        panel.to_frame().to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "empty.csv").touch()

    def batch(names, *options):
        files = [str(tmp_path / f"{name}.csv") for name in names]
        return main(["batch", "vasicek", *files, "--units", "decimal", "--out", str(tmp_path / "out"), *options])

    assert batch("ab") == 0
    assert json.loads((tmp_path / "out/b/fit.json").read_text())["loglik"] == pytest.approx(alone["b"].loglik, abs=1e-3)
    assert batch(["a", "empty", "missing", "c"]) == 3
    ended = {name: row["converged"] for name, row in summary(tmp_path / "out").items()}
    assert list(ended.items()) == [
        ("a", "True"),
        ("b", "True"),
        ("empty", "False"),
        ("missing", "False"),
        ("c", "True"),
    ]
    printed = capsys.readouterr()
    assert "empty: failed" in printed.out
    assert "Fitting: 4 of 4" in printed.err
    assert batch("a", "--max-evaluations", "1") == 3
    assert "a: not converged" in capsys.readouterr().out
    assert batch(["empty"]) == batch("ab", "--fix", "kapa=1") == 2
    assert "Unknown parameter 'kapa'" in capsys.readouterr().err
