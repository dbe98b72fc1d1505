"""How every swap quote, and the assumed recovery, move a bank's fitted ten-year default probability."""

import jax
import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from termjax.modelling.files import restructured
from termjax.reporting.canvas import panels

SWAPS = ["libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y"]
CDS = [f"JPMORGAN:cds_{years}Y" for years in (1, 3, 5, 7, 10)]


def main(argv: list[str] | None = None) -> None:
    page, files = Page("sensitivity", __doc__, argv), ["usd_libor_swaps_1995_2015.csv", "cds_banks.csv"]
    if data_file(files[0]) and not page.quick:
        quotes = tj.read_panel(list(map(data_file, files)), units="percent").select("2008", "2013", SWAPS + CDS)
        quotes, factors, credit_factors = quotes.resample("wednesday"), 3, 2
    else:
        page.say("The quotes are SIMULATED.")
        truth = restructured(tj.models.Cascade.published("one-factor/financial-BBB"), {"factors": 1})
        quotes, factors, credit_factors = tj.simulate(truth, SWAPS + CDS, 100, noise=5e-5), 1, 1
    swaps, cds = quotes.select(instruments=SWAPS), quotes.select(instruments=CDS)

    def default(swaps: tj.Panel, recovery: float) -> jax.Array:
        """Risk-neutral, on the last date, with both stages estimated from the data alone. NaN if either fails."""
        rates = tj.estimate(tj.models.Cascade(factors=factors), swaps, initial="stationary")
        model = tj.models.Cascade(factors=factors, credit_factors=credit_factors)
        bank = tj.estimate(model, cds, given=rates, fix={"loss": 1 - recovery}, initial="stationary")
        survival = tj.price(bank.model, "survival_10Y", bank.states[-1], solver=tj.Solver("tsit5"))[0]
        return jax.numpy.where(bank.converged, 1 - survival, np.nan)

    chance, (by_swap, by_recovery) = jax.value_and_grad(default, (0, 1))(swaps, 0.4)
    page.say(f"The probability is {chance:.2%} on {quotes.dates[-1]:%Y-%m-%d}. Effects are in basis points.")
    effects = by_swap.to_frame()

    # The three quotes that matter most, one that does not, and all at once, by 1 bp; and the recovery, by one point.
    ranked = effects.stack().abs().sort_values(ascending=False).index
    moves = {f"{name}, {date:%Y-%m-%d}": np.outer(swaps.dates == date, effects.columns == name)
             for date, name in ranked[[0, 1, 2, len(ranked) // 2]]}  # fmt: skip
    bumps = 1e-4 * np.array([*moves.values(), np.ones(effects.shape), np.zeros(effects.shape)])
    shifts = 0.01 * (np.arange(len(bumps)) == len(bumps) - 1)
    each = (lambda one: np.vectorize(one, signature="(t,m),()->()")) if page.quick else jax.vmap  # vmap compiles again
    refit = each(lambda bump, shift: default(swaps.with_values(swaps.values + bump), 0.4 + shift))
    found = {"derivative": np.tensordot(bumps, effects, 2) + shifts * by_recovery}
    found["refits"] = (refit(bumps, shifts) - refit(-bumps, -shifts)) / 2
    page.table("refits", "Against refits", 1e4 * pd.DataFrame(found, [*moves, "every quote", "recovery"]))

    figure, axes = panels(SWAPS)
    for axis, name in zip(axes, SWAPS, strict=True):
        axis.vlines(effects.index, 0, effects[name])
    figure.supylabel("default probability (bp) for 1 bp on the quote")
    page.figure("effects", "The effect of each quote", figure)


if __name__ == "__main__":
    main()
