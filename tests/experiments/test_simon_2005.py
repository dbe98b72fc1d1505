import numpy as np
import pandas as pd
import pytest

from experiments import simon_2005


@pytest.mark.slow
def test_the_quick_version(tmp_path, data_dir):
    months = pd.period_range("1990-04", "1995-05", freq="M").strftime("%Y%m")
    pd.DataFrame({"NOISE": np.random.default_rng(0).normal(size=len(months))}, months).to_csv(tmp_path / "given.csv")
    simon_2005.main(["--quick", "--out", str(tmp_path), "--factors", str(tmp_path / "given.csv")])

    laws = pd.read_csv(tmp_path / "tables_1_2.csv", index_col=[0, 1]).loc["vasicek"]
    assert ((laws.ours - laws.paper).abs() < 2 * laws.paper_std_error).all()
    spreads = pd.read_csv(tmp_path / "tables_6_7.csv", index_col=[0, 1])["paper's estimates"].unstack()
    assert (spreads.loc[["vasicek", "essentially-affine", "two-factor"]].diff().dropna() > 0).all(axis=None)
    correlations = pd.read_csv(tmp_path / "table_8.csv", index_col=0)["two-factor"]
    assert correlations["two-factor-2Y-10Y"] > 0.95
    assert abs(correlations["NOISE"]) < 0.4
