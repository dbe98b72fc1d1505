"""Appendices F and G, which price at given estimates and fit nothing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import termjax as tj
from experiments.drawing import grid
from experiments.interbank.markets import LONG
from experiments.interbank.printed import PRINTED
from experiments.record import Data, Record


def jump_sizes(page: Record, paper: tj.Model, state: np.ndarray, data: Data) -> None:
    """Appendix G: rescale ν with ζ, which keeps the mean rate of deterioration ν/ζ as it is."""
    kinds, rows = ("spread3M", "spread6M", "cds"), {}
    names = [f"{kind}_{tenor}" for kind in kinds for tenor in ("1Y", "10Y")]
    for ratio in np.geomspace(1, 100, 13):
        powers = {"zeta": 1, "theta_mu": 1, "sigma_mu": 0.5, "sigma_nu": 0.5}
        scaled = dataclasses.replace(paper, **{name: getattr(paper, name) * ratio**k for name, k in powers.items()})
        rows[1000 / ratio] = 1e4 * np.asarray(tj.price(scaled, names, state * [1, 1, ratio, ratio, 1]))
    table = pd.DataFrame(rows, names).T.rename_axis("mean jump, bp")
    page.table("figure_g1", "Figure G.1: spreads in bp", table)
    page.figure("figure_G.1", "Figure G.1: spreads by jump", grid({k: table.filter(like=k) for k in kinds}, "bp", 3))
    falls = 100 * (1 - table.iloc[0] / table.iloc[-1])
    what = "least and most that a spread falls, as jumps grow from 10 to 1,000 bp, %"
    page.claim("Figure G.1", what, "slightly", falls.agg(["min", "max"]), data, falls.between(0, 10).all())


def compounded_basis(paper: tj.Model, state: np.ndarray, paths: int) -> pd.DataFrame:
    """Appendix F: convention II pays the 3M rate compounded. Only its gap to convention I is simulated."""
    neutral = dataclasses.replace(paper, Gamma_r=0.0, Gamma_gamma=0.0, Gamma_nu=0.0, Gamma_mu=0.0)
    halves = round(2 * paper.fixed_period)

    def gap(key: jax.Array) -> jax.Array:
        panel, states = tj.simulate(
            neutral, ["libor_3M", "ois_3M"], 121, key=key, dt=1 / 12, state=state, return_states=True
        )
        rate, (term, ois) = states[:, 0] + 5e-4, panel.values[:120:3].T / 4
        discount = jnp.exp(-jnp.cumsum(rate[1:] + rate[:-1]) / 24)[2::6]  # to the middle of each half-year
        return jnp.cumsum(discount * term[::2] * ((1 + term[1::2]) / (1 + ois[1::2]) - 1))

    gaps = jax.vmap(gap)(jax.random.split(jax.random.key(0), paths))
    names = [f"zero_{6 * i}M" for i in range(1, 21)] + [f"basis3M6M_{tenor}" for tenor in LONG]
    yields, first = np.split(np.asarray(tj.price(paper, names, state)), [20])
    prices, ends = np.exp(-yields * np.arange(1, 21) / 2), np.array([2 * int(tenor[:-1]) - 1 for tenor in LONG])
    annuity = paper.fixed_period * np.cumsum(prices[halves - 1 :: halves])[ends // halves]
    second = (first * annuity - np.array(gaps)[:, ends]) / (np.cumsum(prices) / 2)[ends]
    table = {"I": first, "II less I": second.mean(axis=0) - first, "se": second.std(axis=0) / np.sqrt(paths)}
    return 1e4 * pd.DataFrame(table, LONG)


def conventions(page: Record, market: str, held: tj.Fit, data: Data) -> None:
    widest = held.states.loc[{"usd": "2008-10-14", "eur": "2008-10-13"}[market]]
    states = {"typical day": held.states.mean(), "widest day": widest}
    tables = {day: compounded_basis(held.model, state.to_numpy(), 1000) for day, state in states.items()}
    page.table(f"table_f1_{market}", f"Table F.1: 3M/6M basis swaps in bp, {market}", pd.concat(tables))
    ours = [table["II less I"][["1Y", "5Y", "10Y"]] for table in tables.values()]
    what = "gap between the conventions at 1Y, 5Y, 10Y: typical day, then widest, bp"
    page.compare("Table F.1", what, PRINTED[market].basis, ours, data, "Its levels disagree with its own Table 6.")
