"""Filipović and Trolle (2013), "The term structure of interbank risk"."""

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.drawing import grid
from experiments.interbank.appendices import compounded_basis, conventions, jump_sizes
from experiments.interbank.markets import (
    CDS,
    FIRST,
    LAST,
    LIBOR_BANKS,
    NOISE,
    OPTIONS,
    SERIES,
    SPREADS,
    panel_of,
    real_panel,
    simulated,
)
from experiments.interbank.printed import BANKS, DESCRIBED, KINDS, PRINTED, TABLE_9
from experiments.record import ESTIMATES, Data, Record, numbers
from experiments.recovery import against_truth, beside, held_at

Interbank = tj.models.Interbank
SPECS = (211, 221, 222)
EVENTS = ("2008-03-16", "2008-09-15", "2010-04-27")  # Bear Stearns, Lehman Brothers and Greece
MEAN_STATE = np.array([0.0178, 0.0314, 0.2881, 0.1825, 1.5])  # solved from Table 6's euro default rows; ξ is made up
PARTS = ["default", "non_default"]


NO_LIBOR = "Only the two-year spread is then left, which cannot identify the split."
NUMBERED = {"usd": ("2", "3", "4", "H.1"), "eur": ("H.3", "H.4", "5", "H.2")}


def name_of(spec: int) -> str:
    return f"A({','.join(str(spec))})"


def mean_parts(source: tj.Fit | tj.Model, spreads: list[str], states: object = None) -> pd.DataFrame:
    return 1e4 * tj.analysis.decomposition(source, spreads, states=states).mean().unstack(0).loc[spreads, PARTS]


def split(fit: tj.Fit, spread: str) -> pd.DataFrame:
    return 1e4 * tj.analysis.decomposition(fit, [spread]).droplevel(1, axis=1)[PARTS]


def estimates(page: Record, market: str, panel: tj.Panel, data: Data) -> dict[int, tj.Fit]:
    """Tables 1, 4, 5 and H."""
    printed, described = PRINTED[market], tj.analysis.describe(panel)
    page.table(f"table_1_{market}", f"Table 1: the quotes, {market}", described)
    means = 1e4 * described["mean"][DESCRIBED]
    page.compare("Table 1", "mean 3M and 1Y OIS, and 3M and 6M spreads, bp", printed.means[:4], means[:4], data)
    page.compare(
        "Table 1", "mean 1Y and 5Y CDS, bp", printed.means[4:], means[4:], data, "Ours lack 2007's low spreads."
    )

    fits = {s: page.fit(f"{market} {name_of(s)}", Interbank(spec=s, market=market), panel, **OPTIONS) for s in SPECS}
    table = beside({name_of(spec): (fit, Interbank.published(f"{market}/{spec}")) for spec, fit in fits.items()})
    page.table(f"table_4_{market}", f"Table 4: estimates before the second pass, {market}", table)
    for spec in SPECS:
        own = table[name_of(spec)].loc[["kappa_nu", "kappa_lambda", "kappa_xi", "sigma_xi"]]
        page.compare("Table 4", f"{name_of(spec)}: κ_ν, κ_λ, κ_ξ, σ_ξ", own.paper, own.ours, data)
    own = table[name_of(221)].loc[["kappa_r", "sigma_r", "kappa_gamma", "theta_gamma"]]
    page.compare("Table 4", "A(2,2,1): κ_r, σ_r, κ_γ, θ_γ", own.paper, own.ours, data)

    rmse = pd.DataFrame({spec: tj.analysis.daily_rmse(fit).mean()[KINDS] for spec, fit in fits.items()}).T
    both = {"paper": pd.DataFrame(printed.rmse, SPECS, KINDS), "ours": rmse}
    page.table(f"table_5_{market}", f"Table 5: mean daily RMSE, {market}", pd.concat(both, axis=1))
    for spec in SPECS:
        what = f"{name_of(spec)}: mean RMSE of OIS, 3M and 6M spreads and CDS, bp"
        page.compare("Table 5", what, both["paper"].loc[spec], rmse.loc[spec], data)
    tests = {f"{b} less {a}": tj.analysis.compare_rmse(fits[b], fits[a], lags=50) for a, b in ((211, 221), (221, 222))}
    page.table(f"table_5_tests_{market}", f"Table 5: differences, {market}", pd.concat(tests))
    t, theirs = tests["221 less 211"].statistic["cds"], {"usd": -4.95, "eur": -4.62}[market]
    page.claim("Table 5", "a second factor in ν lowers the CDS errors: t", theirs, t, data, t < -1.96)

    each = {name_of(s): 1e4 * np.sqrt(((panel.to_frame() - fit.fitted) ** 2).mean()) for s, fit in fits.items()}
    item = f"Table {NUMBERED[market][3]}"
    page.table(f"table_h_{market}", f"{item}: each series' RMSE in bp", pd.DataFrame(each))
    page.compare(
        item,
        "A(2,2,1): RMSE of CDS at 6M, 2Y, 5Y, 10Y, bp",
        np.take(printed.cds_rmse, [0, 2, 5, 7]),
        each[name_of(221)][CDS].iloc[[0, 2, 5, 7]],
        data,
    )
    return fits


def decompositions(page: Record, market: str, fits: dict[int, tj.Fit], held: tj.Fit, data: Data) -> None:
    """Table 6, and the figures of the factors, the default probabilities and the split."""
    fit, (factors, chances, areas, _) = fits[221], NUMBERED[market]
    parts = {"paper": pd.DataFrame(PRINTED[market].parts, PARTS, SPREADS).T}
    parts |= {"ours": mean_parts(fit, SPREADS), "Table 4's": mean_parts(held, SPREADS)}
    page.table(f"table_6_{market}", f"Table 6: mean parts in bp, {market}", pd.concat(parts, axis=1))
    term = {"usd": "3M", "eur": "6M"}[market]  # the spread that has swap quotes
    shown = [f"spread{term}_{tenor}" for tenor in (term, "2Y", "5Y")]
    for part in PARTS:
        what = f"{term} spread's mean {part.replace('_', '-')} part at {term}, 2Y, 5Y, bp"
        page.compare("Table 6", what, parts["paper"][part][shown], parts["ours"][part][shown], data)
    theirs, ours = (parts[source].loc[shown].T.to_numpy() for source in ("paper", "Table 4's"))
    page.compare("Table 6", "both rows, filtered at Table 4's estimates", theirs, ours, data)

    groups = {"rates, %": ["r", "gamma"], "default": ["nu", "mu"], "non-default": ["xi", "eps"]}
    paths = {
        f"{name_of(spec)}: {title}": one.states.filter(names) * (100 if "r" in names else 1)
        for title, names in groups.items()
        for spec, one in fits.items()
    }
    page.figure(f"figure_{factors}", f"Figure {factors}: state variables", grid(paths, "level", 3, events=EVENTS))
    nu, xi = fit.states[["nu", "xi"]].idxmax()
    order = pd.Timestamp("2008-09-15") < xi < pd.Timestamp("2008-12-01") and xi < nu
    ours = f"ξ in {xi:%Y-%m}, ν in {nu:%Y-%m}"
    page.claim(f"Figure {factors}", "when the factors peak", "ξ just after Lehman, ν later", ours, data, order)

    found = {
        (spec, start): 100 * tj.analysis.default_probabilities(one, start=start)
        for spec, one in fits.items()
        for start in (None, "5Y")
    }
    panels = {
        f"{name_of(s)}: within {tenor}": pd.DataFrame({"now": found[s, None][tenor], "in 5Y": found[s, "5Y"][tenor]})
        for tenor in ("3M", "6M")
        for s in SPECS
    }
    page.figure(f"figure_{chances}", f"Figure {chances}: default probabilities", grid(panels, "%", 3, events=EVENTS))
    three = panels["A(2,2,1): within 3M"]
    if market == "usd":
        ours = three.agg(["mean", "max"]).T
        page.compare(
            "Figure 3", "3M default probability now, then in 5Y: mean and peak, %", [0.09, 0.32, 0.07, 0.11], ours, data
        )
    else:
        ratio = three["in 5Y"].std() / three["now"].std()
        page.claim(
            "Figure H.4",
            "the forward probability's volatility over the spot one's",
            "well below 1",
            ratio,
            data,
            ratio < 0.8,
        )

    panels = {name: split(fit, name) for name in ("spread3M_3M", "spread6M_6M", "spread3M_5Y", "spread6M_5Y")}
    page.figure(f"figure_{areas}", f"Figure {areas}: the split", grid(panels, "bp", events=EVENTS, stacked=True))
    short = panels["spread3M_3M"]
    early, late = (100 * one.non_default.sum() / one.sum(axis=None).sum() for one in (short[:"2008"], short["2010":]))
    what = "non-default share of the 3M spread to 2008, and from 2010, %"
    page.claim(f"Figure {areas}", what, "large, then small", [early, late], data, early > 40 > late)


def liquidity(page: Record, fits: dict[str, tj.Fit], data: dict[str, Data]) -> None:
    """Tables 7 and 8 and Figure 6. The paper's six proxies are vendors' series or other authors' estimates."""
    if (macro := quotes.macro()) is None:
        page.absent("Tables 7, 8; Figure 6", "liquidity proxies", "TERMJAX_DATA is not set.")
        return
    bills = {"paper less bills": macro.CP3Mx - macro.TB3MS, "funds less bills": macro.FEDFUNDS - macro.TB3MS}
    proxies = (100 * pd.DataFrame(bills | {"Aaa less 10Y": macro.AAA - macro.GS10})).assign(VIX=macro.VIXCLSx)
    proxies, note = proxies["2007-08":"2009-12"], "Four public proxies from FRED-MD stand in for its six."
    figure = grid(dict(proxies.items()), "bp, or points of VIX", events=EVENTS[:2])
    page.figure("figure_6", "Figure 6: liquidity proxies", figure)
    peaks = proxies.idxmax()
    ours, after = ", ".join(peaks.dt.strftime("%Y-%m")), peaks.between("2008-09", "2009-03").all()
    page.claim("Figure 6", "when each proxy peaks", "after Lehman", ours, data["usd"], after, note)
    for market, fit in fits.items():
        xi, cds = fit.states.xi, fit.panel.to_frame()[CDS]
        monthly = pd.concat([proxies, cds.resample("MS").mean(), xi.resample("MS").mean()], axis=1, sort=True).dropna()
        spanning = np.linalg.svd(monthly[CDS] - monthly[CDS].mean(), full_matrices=False)[0][:, :2]
        unspanned = monthly[proxies.columns] - spanning @ (spanning.T @ monthly[proxies.columns].to_numpy())
        table = unspanned.assign(xi=monthly.xi).diff().corr()
        page.table(f"table_7_{market}", f"Table 7: correlations of monthly changes, {market}", table)
        own, theirs = table.xi.drop("xi"), {"usd": "0.37 to 0.71", "eur": "0.26 to 0.68"}[market]
        page.claim("Table 7", "ξ moves with each proxy: correlations", theirs, own, data[market], (own > 0).all(), note)
        chosen = {name: [name] for name in proxies} | {"all": list(proxies)}
        found = {name: tj.analysis.unspanned_regression(xi, proxies[own], cds) for name, own in chosen.items()}
        tables = {name: one.assign(r_squared=one.attrs["r_squared"]) for name, one in found.items()}
        page.table(f"table_8_{market}", f"Table 8: ξ on the unspanned proxies, {market}", pd.concat(tables))
        count, unexplained = found["all"].attrs["observations"], 1 - found["all"].attrs["r_squared"]
        adjusted = 1 - unexplained * (count - 1) / (count - 1 - proxies.shape[1])
        page.compare(
            "Table 8",
            "adjusted R² of ξ on its best proxies, or all of ours",
            {"usd": 0.644, "eur": 0.70}[market],
            adjusted,
            data[market],
            note,
        )


def robustness(page: Record, fits: dict[int, tj.Fit], data: Data) -> None:
    """Table 9, Figures H.5 and H.6, and section 6, for the dollar."""
    model, panel = Interbank(market="usd"), fits[221].panel
    panels = {"no LIBOR": panel.select(instruments=[name for name in panel.names if name not in SPREADS[::8]])}
    if data.kind != "simulated":
        panels |= {"90% of CDS": real_panel("usd", scale=0.9), "traded banks": real_panel("usd", LIBOR_BANKS[:-1])}
    variants = {name_of(211): fits[211], name_of(222): fits[222]}
    variants |= {name: page.fit(f"usd, {name}", model, own, **OPTIONS) for name, own in panels.items()}
    parts = {name: mean_parts(fit, SPREADS[:8]) for name, fit in ({"baseline": fits[221]} | variants).items()}
    page.table("table_9", "Table 9: mean parts of the 3M spread, in bp", pd.concat(parts, axis=1))
    for name in variants:
        ours = parts[name].loc[["spread3M_3M", "spread3M_5Y"]]
        what, note = f"{name}: default and non-default parts at 3M, then 5Y, bp", NO_LIBOR * (name == "no LIBOR")
        page.compare("Table 9", what, TABLE_9[name], ours, data, note)
    page.absent("Table 9", "stochastic Λ", "It needs repo rates. The variant is among the simulated fits below.")
    for number, spread in (("H.5", "spread3M_3M"), ("H.6", "spread3M_5Y")):
        splits = {name: split(fit, spread) for name, fit in variants.items()}
        page.figure(f"figure_{number}", f"Figure {number}: {spread}", grid(splits, "bp", events=EVENTS, stacked=True))
        alike = [one["default"].corr(split(fits[221], spread)["default"]) for one in splits.values()]
        what = f"each variant's default part at {spread[-2:]}: correlation with the baseline's"
        page.claim(f"Figure {number}", what, "all alike", alike, data, min(alike) > 0.8, "The third has no LIBOR.")
    permanent = page.fit("usd, κ_λ = 0", model, panel, fix={"kappa_lambda": 0.0}, **OPTIONS)
    rmse, usual = (tj.analysis.daily_rmse(fit).mean()[KINDS[1:]] for fit in (permanent, fits[221]))
    what = "permanent shocks fit worse: RMSE of both spreads and CDS, bp"
    page.claim("Section 6", what, [13.36, 11.72, 8.55], rmse, data, rmse.sum() > usual.sum())


def dollar_market(page: Record, fit: tj.Fit, data: Data) -> None:
    """Figures 1 and 7."""
    spreads = 1e4 * fit.panel.to_frame()[["spread3M_3M", "spread3M_2Y"]]
    page.figure("figure_1", "Figure 1: spreads", grid({"3M LIBOR less OIS": spreads}, "bp", events=EVENTS))
    peak, note = spreads.spread3M_3M, "Ours starts in August 2007, and has the two-year swap spread for the five-year."
    page.compare("Figure 1", "the 3M spread's peak, bp", 366, peak.max(), data, f"On {peak.idxmax():%Y-%m-%d}. {note}")
    pruned = page.kept("usd A(2,2,1), second pass", lambda: tj.prune_prices_of_risk(fit))
    page.table(
        "table_4_second_pass", "Table 4: the second pass", beside({"usd": (pruned, Interbank.published("usd/221"))})
    )
    ratios = tj.analysis.sharpe_ratios(pruned, [f"spread3M_{tenor}" for tenor in ("1Y", "5Y", "10Y")])
    page.figure("figure_7", "Figure 7: the spread strategy", grid({"Sharpe ratios": ratios}, "a year", events=EVENTS))
    before = numbers(ratios.spread3M_5Y[:"2009-01"].mean(), 2)
    note = f"Before then ours is {before}, and the paper's low. It drops ξ's price of risk; ours ends at its bound."
    what = "the 5Y strategy's mean Sharpe ratio from early 2009"
    page.compare("Figure 7", what, 0.35, ratios.spread3M_5Y["2009-02":].mean(), data, note)


def without_cds(page: Record, fit: tj.Fit, data: Data) -> None:
    rates = fit.panel.select(instruments=[name for name in fit.panel.names if name not in CDS])
    fix = {"kappa_lambda": float(Interbank.published("eur/221").kappa_lambda)}
    alone = page.fit("eur A(2,2,1), no CDS", Interbank(market="eur"), rates, fix=fix, **OPTIONS)
    ours, note = mean_parts(alone, ["spread6M_6M"]).iloc[0], "κ_λ is held at Table 4's. The split needs CDS."
    page.compare("Table 6", "without CDS: the 6M spread's two parts at 6M, bp", [46.7, 34.1], ours, data, note)


def panel_banks(page: Record) -> None:
    """Tables 2 and 3, for the banks that the data have."""
    if (banks := quotes.banks(FIRST, LAST, ["5Y"])) is None:
        page.absent("Tables 2, 3", "the panels' banks", "TERMJAX_DATA is not set.")
        return
    table = 1e4 * tj.analysis.describe(banks)[["mean", "std"]].rename(lambda name: name.partition(":")[0])
    page.table("tables_2_3", "Tables 2 and 3: five-year CDS in bp", table)
    data = page.source("banks", "other", "Each bank's CDS from 2008. Balance sheets and trading are not in the data.")
    for item, printed in BANKS.items():
        what = f"mean 5Y CDS of {', '.join(printed)}, bp"
        page.compare(item, what, list(printed.values()), table["mean"][list(printed)], data, "Ours lack 2007.")


def recovery(page: Record) -> None:
    checks, misses, five = {}, [], ["spread3M_5Y", "spread6M_5Y"]
    for market in PRINTED:
        truth, (panel, states) = Interbank.published(f"{market}/221"), simulated(market)
        fit = page.fit(f"simulated {market}", Interbank(market=market), panel, listed=False, **OPTIONS)
        page.table(
            f"recovered_{market}", f"Estimates beside the truth, {market}", beside({market: (fit, truth)}, "truth")
        )
        true = tj.analysis.decomposition(truth, five, states=states)["default"]
        misses += [*(1e4 * np.sqrt(((tj.analysis.decomposition(fit, five)["default"] - true) ** 2).mean()))]
        checks[market] = against_truth(fit, truth, NOISE)
    panel, model = (
        simulated("eur", [*SERIES, "repospread_1W", "repospread_1M"])[0],
        Interbank(market="eur", stochastic_lambda=True),
    )
    fit = page.fit("simulated, stochastic Λ", model, panel, listed=False, dt=OPTIONS["dt"])
    checks["stochastic Λ"] = against_truth(fit, Interbank.published("eur/221"), NOISE)
    note = f"The five-year default parts' RMSE is at most {numbers(max(misses), 2)} bp."
    page.recovery("A(2,2,1) on 895 dates of 33 series in each market, and with a stochastic Λ", checks, note)


def main(argv: list[str] | None = None) -> None:
    page, euro = Record("filipovic_trolle", __doc__, argv), Interbank.published("eur/221")
    parts, theirs = mean_parts(euro, SPREADS, MEAN_STATE)["default"], PRINTED["eur"].parts[0]
    page.table("table_6_published", "Table 6 at Table 4's estimates", pd.DataFrame({"paper": theirs, "ours": parts}))
    note = f"Four numbers of the state were solved for. All 16 are within {numbers(abs(parts - theirs).max(), 1)} bp."
    page.compare(
        "Table 6",
        "euro default parts: 3M spread at 3M, 10Y; 6M likewise",
        np.take(theirs, [0, 7, 8, 15]),
        parts.iloc[[0, 7, 8, 15]],
        ESTIMATES,
        note,
    )
    if page.quick:
        jump_sizes(page, euro, MEAN_STATE, ESTIMATES)
        page.table("table_f1", "Table F.1: 3M/6M basis swaps in bp", compounded_basis(euro, MEAN_STATE, 50))
        page.close()
        return
    fits, data = {}, {}
    for market in ("eur", "usd"):
        panel, data[market] = panel_of(page, market)
        fits[market] = estimates(page, market, panel, data[market])
        paper = Interbank.published(f"{market}/221")
        held = page.kept(f"{market} at Table 4", lambda: held_at(paper, panel, **OPTIONS), listed=False)  # noqa: B023
        decompositions(page, market, fits[market], held, data[market])
        conventions(page, market, held, data[market])
    jump_sizes(page, held.model, held.states.mean().to_numpy(), data["usd"])
    dollar_market(page, fits["usd"][221], data["usd"])
    liquidity(page, {market: own[221] for market, own in fits.items()}, data)
    robustness(page, fits["usd"], data["usd"])
    without_cds(page, fits["eur"][221], data["eur"])
    panel_banks(page)
    page.absent("Figures H.1, H.2", "one-week OIS and repo rates, and their spreads", "The data hold neither.")
    recovery(page)
    page.close()


if __name__ == "__main__":
    main()
