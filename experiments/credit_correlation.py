"""Elizalde's (2005) question, with hazards that cannot be negative: does credit risk correlation matter?"""

import numpy as np
import pandas as pd

import termjax as tj
from experiments import issuers, quotes
from experiments.common import data_file
from experiments.record import Record, numbers
from termjax.fitting.credit.remarks import correlations


def if_independent(chances: np.ndarray) -> np.ndarray:
    """The chance of each number of defaults."""
    counts = np.ones(1)
    for chance in chances:
        counts = np.convolve(counts, [1 - chance, chance])
    return counts


def main(argv: list[str] | None = None) -> None:
    page = Record("credit_correlation", __doc__, argv)
    if page.quick or data_file("") is None:
        data = page.source("simulated CDS", "simulated", "SIMULATED month ends of two issuers.")
        series = [f"{name}:cds_{tenor}" for name in "AB" for tenor in ("1Y", "5Y")]
        panel = tj.simulate(issuers.truth("AB"), series, 72, dt=1 / 12, noise=1e-4)
    else:
        about = "Ten banks' daily CDS curves from 1Y to 10Y, 2008 to 2015, as `termjax credit --curve 2%` fits them."
        data, panel = page.source("banks", "other", about), quotes.tidy("cds_banks.csv")
    result = tj.credit(panel, curve=issuers.RATE)
    page.batch(data.label, result.issuers.replace("", np.nan).astype({"checks": "string"}))
    page.table("issuers", "Each issuer's fit", result.issuers)

    shares = 100 * result.issuers.common_share
    note = f"They run from {numbers(shares.min(), 2)} to {numbers(shares.max(), 2)}. The least hazard on any date is "
    note += f"{numbers(1e4 * result.table.hazard.min(), 2)} bp, and no own part is negative, which caps each share."
    page.compare("Common share", "of an issuer's mean hazard, on average, %", 68, shares.mean(), data, note)
    most = f"{(shares > 50).sum()} of {len(shares)}"
    page.claim("Common share", "issuers for which it is over half", "12 of 14", most, data, (shares > 50).mean() > 0.5)
    found, carried, mean = correlations(result)
    note = (
        f"Of monthly moves at five years. Whole spreads' correlate by {found:.2f}, and in the model by {carried:.2f}."
    )
    page.claim("Own parts", "are nearly independent: mean correlation", 0.13, mean, data, abs(mean) < 0.25, note)

    last, half = result.table.groupby("issuer").last(), max(len(result) // 2, 2)
    counts = result.joint.counts.xs("5Y", level="horizon").droplevel("date")
    for measure in counts:
        alone = if_independent(last[f"{measure}_pd_5Y"].to_numpy())
        page.table(
            measure,
            f"Defaults within five years, {measure}",
            pd.DataFrame({"joint": counts[measure], "independent": alone}),
        )
        both = 100 * counts[measure][half:].sum(), 100 * alone[half:].sum()
        what = f"{measure.replace('_', '-')} chance of {half} or more within five years, and if independent, %"
        pairs = result.joint.pairs[measure, "correlation"].xs("5Y", level="horizon").mean()
        note = f"On the last date. Two defaults correlate by {numbers(pairs, 2)} on average. There is no contagion."
        page.claim("Joint default", what, "it matters", numbers(both, 2), data, both[0] > 2 * both[1], note)
    page.close()


if __name__ == "__main__":
    main()
