"""Filipović and Trolle (2013), "The term structure of interbank risk": its tables and figures beside ours."""

import dataclasses

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from experiments.recovery import against_truth, beside

Interbank = tj.models.Interbank
DT, NOISE, DATES = 1 / 252, 8.1e-4, 895
LONG = ["1Y", "2Y", "3Y", "4Y", "5Y", "7Y", "10Y"]
SPREADS = [f"spread{term}_{tenor}" for term in ("3M", "6M") for tenor in (term, *LONG)]
CDS = [f"cds_{tenor}" for tenor in ("6M", *LONG)]
SERIES = [*(f"ois_{tenor}" for tenor in ("3M", "6M", *LONG)), *SPREADS, *CDS]
MEAN_STATE = np.array([0.0178, 0.0314, 0.2881, 0.1825, 1.5])  # gives Table 6's default rows; its ξ is made up
FIVE_YEARS = ["spread3M_5Y", "spread6M_5Y"]

# Figures that the paper prints for the euro, in basis points.
TABLE_5 = pd.DataFrame(
    [[6.16, 7.66, 8.23], [5.93, 7.83, 7.16], [5.59, 7.13, 6.22]], [211, 221, 222], ["ois", "spread3M", "spread6M"]
)
TABLE_6 = {
    "default": [28.6, 24.2, 22.5, 22.1, 22.1, 22.2, 22.7, 23.4, 46.7, 42.4, 39.3, 38.5, 38.5, 38.7, 39.4, 40.8],
    "non_default": [30.5, 21.9, 11.7, 8.0, 6.2, 5.1, 3.9, 3.0, 34.1, 31.0, 17.3, 11.9, 9.2, 7.6, 5.8, 4.5],
}
TABLE_F1 = [-0.215, -0.202, -0.203, -0.207, -0.209, -0.213, -0.210]


def lines(page: Page, name: str, title: str, table: pd.DataFrame, unit: str) -> None:
    page.figure(name, title, table.plot(ylabel=unit, figsize=(9, 4), linewidth=0.9).figure)


def mean_parts(source: tj.Fit | tj.Model, spreads: list[str], states: object = None) -> pd.DataFrame:
    return 1e4 * tj.analysis.decomposition(source, spreads, states=states).mean().unstack(0).loc[spreads, [*TABLE_6]]


def euro(page: Page) -> None:
    path = data_file("eur_ois_basis_2007_2011.csv")
    if path is None:
        page.say("TERMJAX_DATA is not set, so the fits of real euro quotes are left out.")
        return
    page.say("These euro quotes are real, on the paper's dates. They lack CDS, so κ_λ is held at Table 4's value.")
    panel, fits = tj.read_panel(path, units="percent"), {}
    page.table("table_1", "Table 1: the quotes", tj.analysis.describe(panel))
    for spec in TABLE_5.index:
        paper = Interbank.published(f"eur/{spec}")
        fix = {"kappa_lambda": float(paper.kappa_lambda)}
        fits[spec] = tj.fit(Interbank(spec=spec, market="eur"), panel, fix=fix, dt=DT, initial="stationary"), paper
        page.say(f"A({spec}): log-likelihood {fits[spec][0].loglik:.2f}; {fits[spec][0].status}.")
    fit = tj.prune_prices_of_risk(fits[221][0])
    page.table(
        "table_4",
        "Table 4: estimates, and A(2,2,1) after the second pass",
        beside(fits | {"second": (fit, fits[221][1])}),
    )
    rmse = pd.DataFrame({spec: tj.analysis.daily_rmse(pair[0]).mean() for spec, pair in fits.items()}).T
    page.table("table_5", "Table 5: mean daily RMSE", pd.concat({"paper": TABLE_5, "ours": rmse}, axis=1))
    tests = {
        f"{b} less {a}": tj.analysis.compare_rmse(fits[b][0], fits[a][0], lags=50) for a, b in ((211, 221), (221, 222))
    }
    page.table("table_5_tests", "Table 5: differences", pd.concat(tests))
    parts = {"paper": pd.DataFrame(TABLE_6, SPREADS), "ours": mean_parts(fit, SPREADS)}
    page.table("table_6", "Table 6: mean components; ours rest on no CDS", pd.concat(parts, axis=1))
    page.figure("figure_2", "Figure 2: the factors", tj.plot.factors(fit))
    chances = {start or "spot": tj.analysis.default_probabilities(fit, start=start) for start in (None, "5Y")}
    lines(page, "figure_3", "Figure 3: default probabilities", 100 * pd.concat(chances, axis=1), "percent")
    page.figure(
        "figure_5", "Figures 5 and 6: the decomposition", tj.plot.decomposition(fit, ["spread6M_6M", "spread6M_5Y"])
    )
    strategies = [f"spread3M_{tenor}" for tenor in ("1Y", "5Y", "10Y")]
    lines(page, "figure_7", "Figure 7: the spread strategy", tj.analysis.sharpe_ratios(fit, strategies), "Sharpe ratio")


def simulated(page: Page) -> None:
    page.say(
        "No full panel with CDS is public. This one is SIMULATED from Table 4's euro A(2,2,1): 895 dates, 33 series."
    )
    truth, model = Interbank.published("eur/221"), Interbank(spec=221, market="eur")
    start = [0.04, 0.04, 0.2, 0.15, 1.5]
    panel, states = tj.simulate(
        truth, [*SERIES, "repospread_1W", "repospread_1M"], DATES, noise=NOISE, dt=DT, state=start, return_states=True
    )
    usual = panel.select(instruments=SERIES)
    fit = tj.fit(model, usual, dt=DT)
    page.table("recovery", "From default starts", pd.Series(against_truth(fit, truth, NOISE, DT)))
    page.table("recovered", "Estimates beside the truth", beside({"A(2,2,1)": (fit, truth)}, "truth"))
    true = tj.analysis.decomposition(truth, FIVE_YEARS, states=states)["default"]
    misses = tj.analysis.decomposition(fit, FIVE_YEARS)["default"] - true
    page.table("default_rmse", "RMSE of the five-year default components, in bp", 1e4 * np.sqrt((misses**2).mean()))

    random = np.random.default_rng(0)
    proxies = pd.DataFrame({"linked": states.xi + 5 * states.nu, "unrelated": 0.0}) + random.normal(0, 0.3, (DATES, 2))
    table = tj.analysis.unspanned_regression(fit.states.xi, proxies, usual.to_frame()[CDS])
    page.table("table_8", "Table 8: ξ on two made-up liquidity proxies", table)

    cheaper = usual.to_frame() * [0.9 if name in CDS else 1.0 for name in SERIES]
    variants = {
        "baseline": fit,
        "kappa_lambda = 0": tj.fit(model, usual, fix={"kappa_lambda": 0.0}, dt=DT),
        "stochastic Lambda": tj.fit(Interbank(market="eur", stochastic_lambda=True), panel, dt=DT),
        "no fixings": tj.fit(model, usual.select(instruments=[n for n in SERIES if n not in SPREADS[::8]]), dt=DT),
        "90% of CDS": tj.fit(model, tj.Panel.from_frame(cheaper, units="decimal"), dt=DT),
        "square-root rate": tj.fit(Interbank(market="eur", square_root_rate=True), usual, dt=DT),
    }
    rows = {
        name: {"converged": one.converged, **tj.analysis.daily_rmse(one).mean(), **mean_parts(one, FIVE_YEARS).iloc[0]}
        for name, one in variants.items()
    }
    page.table(
        "table_9", "Table 9: each variant's RMSE, and its split of the 5Y 3M spread, in bp", pd.DataFrame(rows).T
    )


def jump_sizes(page: Page) -> None:
    """Appendix G: rescale ν with ζ, which keeps the mean rate of deterioration ν/ζ as it is."""
    paper, names, rows = Interbank.published("eur/221"), ["spread3M_1Y", "spread6M_10Y", "cds_1Y", "cds_10Y"], {}
    for zeta in (10.0, 30.0, 100.0, 1000.0):
        ratio = zeta / 10
        scaled = {
            name: getattr(paper, name) * ratio**power
            for name, power in (("theta_mu", 1), ("sigma_mu", 0.5), ("sigma_nu", 0.5))
        }
        quotes = tj.price(dataclasses.replace(paper, zeta=zeta, **scaled), names, MEAN_STATE * [1, 1, ratio, ratio, 1])
        rows[zeta] = 1e4 * np.asarray(quotes)
    page.table("figure_g1", "Figure G.1: spreads in bp, by ζ", pd.DataFrame(rows, names).T)


def compounded_basis(page: Page, paths: int) -> None:
    """Appendix F: convention II pays the 3M rate compounded. Only its gap to convention I is simulated."""
    paper = Interbank.published("eur/221")
    neutral = dataclasses.replace(paper, Gamma_gamma=0.0, Gamma_nu=0.0, Gamma_mu=0.0)
    gaps = []
    for key in range(paths):
        panel, states = tj.simulate(
            neutral, ["libor_3M", "ois_3M"], 121, key=key, dt=1 / 12, state=MEAN_STATE, return_states=True
        )
        rate, (term, ois) = states.r.to_numpy() + 5e-4, panel.values[:120:3].T / 4
        discount = np.exp(-np.cumsum(rate[1:] + rate[:-1]) / 24)[2::6]  # to the middle of each half-year
        gaps.append(np.cumsum(discount * term[::2] * ((1 + term[1::2]) / (1 + ois[1::2]) - 1)))
    half_years = np.arange(1, 21) / 2
    names = [f"zero_{6 * i}M" for i in range(1, 21)] + [f"basis3M6M_{tenor}" for tenor in LONG]
    yields, first = np.split(np.asarray(tj.price(paper, names, MEAN_STATE)), [20])
    prices, ends = np.exp(-yields * half_years), np.array([2 * int(tenor[:-1]) - 1 for tenor in LONG])
    second = (first * np.cumsum(prices[1::2])[ends // 2] - np.array(gaps)[:, ends]) / (np.cumsum(prices) / 2)[ends]
    table = {"I": first, "II less I": second.mean(axis=0) - first, "se": second.std(axis=0) / np.sqrt(paths)}
    page.table(
        "table_f1", "Table F.1: 3M/6M basis swaps in bp", (1e4 * pd.DataFrame(table, LONG)).assign(paper=TABLE_F1)
    )


def main(argv: list[str] | None = None) -> None:
    page = Page("filipovic_trolle", __doc__, argv)
    parts = mean_parts(Interbank.published("eur/221"), SPREADS, MEAN_STATE)
    page.table(
        "table_6_published",
        "Table 6's default rows at Table 4's estimates",
        parts[["default"]].assign(paper=TABLE_6["default"]),
    )
    jump_sizes(page)
    compounded_basis(page, 50 if page.quick else 1000)
    if not page.quick:
        euro(page)
        simulated(page)


if __name__ == "__main__":
    main()
