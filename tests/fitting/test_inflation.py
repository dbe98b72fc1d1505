"""`premia` with indexed yields. These fits run for long enough to repay optimised code."""

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import inflation as study
from termjax.analysis.inflation import PARTS
from termjax.cli.main import main
from termjax.modelling.entries import entries

TRUTH = study.TRUTH


@pytest.mark.slow
def test_the_command_recovers_a_simulation_and_carries_it_on(tmp_path, capsys):
    (panel, true), out, file = study.simulated(0), tmp_path / "out", str(tmp_path / "quotes.csv")
    (100 * panel.to_frame()).assign(macro_gdp=1.0).to_csv(file)
    assert main(["premia", file, "--units=percent", "--to=2024-10", "--tenors=5Y,10Y", "--out", str(out)]) == 0
    said, fit = capsys.readouterr(), tj.load_fit(out)
    assert "Left out macro_gdp" in said.err and "in four parts" in said.out and fit.panel.names == study.NAMES
    # The others are in terms of the sample's own principal components.
    found = fit.parameters.filter(regex="_q|_pi|_u|_l$", axis=0)
    assert ((found.estimate - pd.Series(entries(TRUTH))[found.index]) / found.std_error).abs().max() < 4
    assert "Real rates and inflation" in (out / "report.html").read_text()
    assert main(["update", str(out), file, "--units=percent"]) == 0
    table = pd.read_csv(out / "premia.csv", index_col=0, parse_dates=True).filter(like="_10Y")
    table = table.rename(columns=lambda name: name.removesuffix("_10Y")).loc[true.index]
    np.testing.assert_allclose(table[list(PARTS[:4])].sum(axis=1), table["yield"], atol=1e-15)
    np.testing.assert_allclose(table.real_premium + table.inflation_premium, table.premium, atol=1e-10)
    np.testing.assert_allclose(table.inflation + table.inflation_premium - table.liquidity, table.breakeven, atol=1e-15)
    assert (((table - true)[list(PARTS)] ** 2).mean() ** 0.5 < 0.002).all()
    assert np.mean([(table[f"{k}_lower"] < true[k]) & (true[k] < table[f"{k}_upper"]) for k in PARTS]) > 0.7


@pytest.mark.slow
def test_the_split_is_near_the_boards(data_dir, tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    gaps = pd.read_csv(tmp_path / "board.csv", index_col=0)
    assert gaps.rms_bp.inflation < 45 and gaps.correlation.liquidity > 0.7
