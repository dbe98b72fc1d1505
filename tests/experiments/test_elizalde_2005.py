"""The whole sequence on simulated bonds, as a call and as a command, and on the real Turkish bonds."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import elizalde_2005
from termjax.cli.main import main
from termjax.estimation.objective import anonymous, revisited

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("elizalde")
    elizalde_2005.main(["--quick", "--out", str(path)])
    return path


def test_the_stages_converge_and_find_the_common_factor(folder):
    summary = pd.read_csv(folder / "simulated" / "summary.csv", index_col=0)
    assert len(summary) == 8 and summary.converged.all()
    errors = pd.read_csv(folder / "simulated_table_8.csv", index_col=0).drop(columns="unit")
    assert (errors.mean().diff().dropna() < 0).all()
    assert errors.own.max() < 0.5  # the noise alone is about 0.25% of price
    assert "SIMULATED" in (folder / "results.md").read_text()


@pytest.mark.parametrize("stage", ["sector", "own"])
def test_the_fits_of_a_batch_have_one_signature_to_compile(folder, stage):
    setups = [revisited(tj.load_fit(path.parent)) for path in (folder / "simulated" / stage).glob("*/fit.json")]
    flat = [jax.tree.flatten(anonymous(setup.space, setup.problem)) for setup in setups]
    assert len(flat) > 1
    assert len({(structure, *map(jax.typeof, leaves)) for leaves, structure in flat}) == 1


def test_a_saved_stage_prices_its_bonds_again(folder):
    fit = tj.load_fit(folder / "simulated" / "own" / "CSC")
    assert fit.given.model.factor_names() == ("level", "slope", "common", "cable")
    prices = tj.price(fit.model, fit.panel.instruments, fit.states, date=fit.panel.dates)
    np.testing.assert_allclose(prices, fit.fitted, rtol=1e-10)


def test_the_command_resumes_and_agrees_with_the_call(folder, tmp_path, capsys):
    out = shutil.copytree(folder / "simulated", tmp_path / "out")
    shutil.rmtree(out / "own" / "CSC")
    kept = (out / "common" / "fit.json").stat().st_mtime_ns
    files = [str(folder / f"simulated_{name}.csv") for name in ("yields", "prices", "terms")]
    options = ["--units", "percent", "--fix", "factors.slope.theta=0.1649", "--out", str(out)]
    assert main(["stages", "common-factors", *files[:2], "--terms", files[2], *options]) == 0
    assert "own/CSC" in capsys.readouterr().out
    assert (out / "common" / "fit.json").stat().st_mtime_ns == kept
    ours, theirs = (pd.read_csv(p, index_col=0) for p in (out / "spread_shares.csv", folder / "simulated_table_5.csv"))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)

    # Then a later date, whose yields come before its prices.
    before, today = pd.read_csv(out / "summary.csv", index_col=0), []
    for file in files[:2]:
        table = pd.read_csv(file, parse_dates=["date"])
        latest = table[table.date == table.date.max()]
        latest.assign(date=latest.date + pd.offsets.BDay(5)).to_csv(path := tmp_path / f"{len(today)}.csv", index=False)
        today.append(str(path))
    for sent in (today[:1], today[1:]):
        assert main(["update", str(out), *sent, "--units", "percent", "--terms", files[2]]) == 0
    after, own = (pd.read_csv(path / "summary.csv", index_col=0) for path in (out, out / "own"))
    assert (after.dates == before.dates + 1).all() and own.dates["CSC"] == after.dates["own/CSC"]
    assert tj.load_fit(out / "own" / "CSC").given.loglik == tj.load_fit(out / "sector" / "cable").loglik
    assert not (out / "spread_shares.csv").exists()


def test_the_turkish_bonds_converge_from_default_starts(data_dir):
    yields = tj.read_panel(data_dir / "raw" / "treasury_par_2010_2023.csv")
    yields = yields.select("2016", "2019", [f"par_{tenor}" for tenor in elizalde_2005.TENORS])
    bonds = tj.read_panel(data_dir / "bonds_turkey_prices_2016_2019.csv", terms=data_dir / "bonds_turkey_terms.csv")
    fit = tj.fit(tj.models.CommonFactors(), bonds, given=tj.fit(tj.models.CommonFactors(), yields))
    assert fit.converged
    assert tj.analysis.stage_errors(fit).common["TURKEY"] < 2.0
