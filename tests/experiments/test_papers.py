import pandas as pd
import pytest

from experiments import chen_cheng_wu_2005, chen_cheng_wu_2013, filipovic_trolle, starts

pytestmark = pytest.mark.slow


def quick(experiment, folder):
    experiment.main(["--quick", "--out", str(folder)])
    return lambda name, **options: pd.read_csv(folder / f"{name}.csv", index_col=0, **options)


def test_chen_cheng_wu_2013(tmp_path):
    recovery = quick(chen_cheng_wu_2013, tmp_path)("recovery")
    assert recovery.converged.all() and (recovery.gain >= 0).all()
    assert "SIMULATED" in (tmp_path / "results.md").read_text(encoding="utf-8")


def test_scattered_starts(tmp_path, data_dir):
    table = quick(starts, tmp_path)("starts").loc["cascade"].set_index("from")
    assert table.reached["scattered"] >= 3 and table.loglik.max() - table.loglik["default"] < 0.01


def test_chen_cheng_wu_2005(tmp_path):
    table = quick(chen_cheng_wu_2005, tmp_path)
    whole_sample = table("table_1", header=[0, 1])["255"].loc[["BB", "maturity", "updates"]]
    assert ((whole_sample.estimate / whole_sample.paper - 1).abs() < 0.15).all()
    assert table("table_4").explained.iloc[2:].min() > 98


def test_filipovic_trolle(tmp_path):
    table = quick(filipovic_trolle, tmp_path)
    by_zeta = table("figure_g1")
    assert (by_zeta.diff().dropna() > 0).all(axis=None) and (by_zeta.max() / by_zeta.min() < 1.1).all()
    assert table("table_f1")["II less I"].between(-0.6, 0).all()
