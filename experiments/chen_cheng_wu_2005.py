"""Chen, Cheng and Wu (2005), "Dynamic interactions between interest rate, credit, and liquidity risks"."""

import dataclasses

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.drawing import grid
from experiments.record import ESTIMATES, Data, Record
from experiments.recovery import against_truth, beside, held_at

Model = tj.models.CreditLiquidity
DT, DATES, NOISE = 1 / 252, 256, 1e-4
FIRST, LAST = "2009-05-21", "2010-05-12"  # like the paper's, a year in which spreads fall from a peak of defaults
TENORS = (1, 2, 3, 4, 5, 7, 10)
SWAPS = ["libor_1Y", *(f"swap_{years}Y" for years in TENORS[1:])]
CDS = [f"cds_{years}Y" for years in TENORS]
ILLIQUID = [f"ILLIQUID:{name}" for name in CDS]
GROUPS = ("financial-A", "corporate-A", "financial-BBB", "corporate-BBB")
FORMS = ("affine", "quadratic")

# What the paper prints. Table 1's rows for 30 days and for the whole sample, and Table 4, are in basis points.
REGRESSORS = ["constant", "A", "BBB", "BB", "B", "financial", "maturity", "updates"]
TABLE_1 = {
    30: [-16.609, 6.132, 53.025, 238.538, 547.290, 18.239, 4.314, 3.928],
    255: [-4.972, 5.213, 21.085, 231.191, 1499.524, -0.559, 4.205, 0.445],
}
TABLE_3 = [[1.39, 0.18], [4.50, 0.40]]
TABLE_4 = {
    "affine": [17.35, 4.09, 0.22, 0.95, 0.85, 1.03, 1.85],
    "quadratic": [7.99, 2.81, 1.59, 1.15, 0.70, 1.15, 2.10],
}
# Financial A's percent explained at 1, 4 and 10 years.
EXPLAINED = {
    5: {"affine": [80.41, 100.0, 96.81], "quadratic": [90.49, 99.16, 97.40]},
    6: {"affine": [99.99, 100.0, 98.42], "quadratic": [96.46, 99.79, 98.80]},
    7: {"affine": [97.82, 100.0, 100.0], "quadratic": [96.69, 100.0, 100.0]},
}


def single_names(firms: int) -> tuple[tj.Panel, pd.DataFrame]:
    """Made-up firms whose mean spreads follow Table 1's whole-sample row, and whose quotes are updated at random."""
    random, dates = np.random.default_rng(0), pd.bdate_range("2003-05-21", periods=DATES)
    rating = random.choice(["AA", "A", "BBB", "BB", "B"], firms, p=[0.1, 0.35, 0.35, 0.12, 0.08])
    traits = pd.DataFrame(
        {name: rating == name for name in REGRESSORS[1:5]}, [f"F{i}" for i in range(firms)], dtype=float
    )
    traits["financial"], activity = random.random(firms) < 0.3, random.uniform(0.02, 0.5, firms)
    merton = tj.analysis.distance_to_default(1.0, random.uniform(0.2, 0.6, firms), random.uniform(0.3, 3, firms), 0.01)
    traits["distance"] = merton.distance.to_numpy()
    columns = {}
    for (firm, own), chance in zip(traits.iterrows(), activity, strict=True):
        wander = np.cumsum(random.normal(0, 0.5, DATES))
        for years in TENORS:
            mean = np.dot(TABLE_1[255], [1, *own.iloc[:5], years, chance * 255]) + 20 - 1.391 * own.distance
            updated = (random.random(DATES) < chance) | (np.arange(DATES) == 0)
            columns[f"{firm}:cds_{years}Y"] = pd.Series(np.where(updated, mean + wander, np.nan), dates).ffill()
    return tj.Panel.from_frame(pd.DataFrame(columns), units="bp"), traits


def panel_regressions(page: Record) -> None:
    about = "SIMULATED from Table 1's whole-sample row. Ten banks have no spread of ratings or sectors."
    data, (panel, traits) = page.source("made-up firms", "simulated", about), single_names(60 if page.quick else 409)
    spreads, tables = 1e4 * panel.to_frame(), {}
    fixed = traits.loc[[one.issuer for one in panel.instruments]].set_axis(panel.names)
    fixed["maturity"] = [one.years for one in panel.instruments]
    for days in (30, 255) if page.quick else (30, 60, 90, 120, 150, 180, 255):
        windows = {"spread": spreads.rolling(days).mean(), "updates": (spreads.diff().abs() > 0).rolling(days).sum()}
        rows = pd.DataFrame(
            {name: table.iloc[days:].rename_axis(columns="series").stack() for name, table in windows.items()}
        )
        rows, variance = rows.join(fixed, on="series"), {"lags": 0} if days == 255 else {"by": "date"}
        tables[days] = tj.analysis.regress(rows.spread, rows[REGRESSORS[1:]], **variance)[["estimate", "t"]]
        if days in TABLE_1:
            tables[days]["paper"] = TABLE_1[days]
    page.table("table_1", "Table 1: mean spreads by days averaged, simulated", pd.concat(tables, axis=1))
    controlled = tj.analysis.regress(rows.spread, rows[[*REGRESSORS[1:], "distance"]], lags=0)
    page.table("table_1_distance", "Table 1, last row: with the distance to default (the paper has -1.391)", controlled)
    own = tables[255].loc[["BB", "maturity", "updates"]]
    note = "The firms were simulated from this very table. That tests the regression, not the paper."
    page.compare("Table 1", "slopes on BB, maturity and updates", own.paper, own.estimate, data, note)


def spot(source: tj.Model | tj.Fit, factors: list[str], issuer: str | None = None) -> pd.DataFrame:
    """b(τ)/τ, the response of spot rates to a unit of each factor."""
    return tj.analysis.responses(source, "spot", issuer=issuer)[factors]


def rates(page: Record) -> None:
    if (panel := quotes.swaps("2003-05-21", "2004-05-12", SWAPS)) is None:
        panel = tj.simulate(Model.published("quadratic/rates"), SWAPS, DATES, noise=NOISE, dt=DT, state=[0.5, 1.0])
        data = page.source("simulated rates", "simulated", "SIMULATED from Table 8.")
    else:
        data = page.source("swaps", "same", "LIBOR and swap rates in the paper's window.")
    described = tj.analysis.describe(panel)
    page.table("table_3", "Table 3: the rates", described)
    ours = 100 * described[["mean", "std"]].iloc[[0, -1]]
    page.compare("Table 3", "mean and deviation at 1Y, then 10Y, %", TABLE_3, ours, data)
    forms = FORMS[: 1 if page.quick else None]
    fits = {form: page.fit(f"{form} rates", Model(quadratic=form == "quadratic"), panel, dt=DT) for form in forms}
    errors = {form: fit.errors.assign(paper_std=TABLE_4[form]) for form, fit in fits.items()}
    page.table("table_4", "Table 4: pricing errors", pd.concat(errors))
    table = beside({form: (fit, Model.published(f"{form}/rates")) for form, fit in fits.items()})
    page.table("table_8", "Table 8: the rate models", table)
    for form, own in errors.items():
        page.compare("Table 4", f"{form}: errors' deviations, bp", own.paper_std, own["std"], data, least=2.5)
        speeds, note = table[form].loc[["kappa_x[0][0]", "kappa_x[1][1]"]], "The likelihood has several peaks."
        page.compare("Table 8", f"{form}: risk-neutral speeds", sorted(speeds.paper), sorted(speeds.ours), data, note)
    if not page.quick:
        test = tj.analysis.vuong(fits["quadratic"], fits["affine"])
        page.table("vuong", "Vuong's test", test)
        page.claim("Table 4", "quadratic rates fit better: Vuong", 3.38, test.statistic, data, test.statistic > 1.96)
    names, panels = [f"zero_{6 * i}M" for i in range(1, 21)], {}
    for name, model in {"Table 8": Model.published("affine/rates"), "ours": fits["affine"].model}.items():
        mean = pd.Series(np.asarray(tj.price(model, names, np.zeros(2))), pd.Index(np.arange(1, 21) / 2, name="years"))
        panels |= {f"{name}: mean curve": 100 * mean, f"{name}: responses": 100 * spot(model, ["x1", "x2"])}
    page.figure("figure_3", "Figure 3: the mean curve, and responses of spot rates", grid(panels, "%"))
    for name, source in {"Table 8": ESTIMATES, "ours": data}.items():
        ends = panels[f"{name}: responses"].iloc[[0, -1]].T.abs()  # a factor's sign is arbitrary
        holds = panels[f"{name}: mean curve"].is_monotonic_increasing and (np.diff(ends).ravel() * [1, -1] > 0).all()
        paper = "x₁'s rises, x₂'s falls; the mean curve slopes up"
        page.claim(
            "Figure 3", "size of the response to x₁, then x₂, at 0 and 10 years, %", paper, ends.round(3), source, holds
        )


def bank_groups(page: Record) -> tuple[tj.Panel, Data]:
    """The rates, and the curves of the banks whose quotes change more often and less often."""
    swaps, banks = quotes.swaps(FIRST, LAST, SWAPS), quotes.banks(FIRST, LAST, [f"{years}Y" for years in TENORS])
    if swaps is None or banks is None:
        data = page.source("simulated", "simulated", "SIMULATED from Tables 8, 10 and 11.")
        return simulated(Model.published("affine/financial-A/illiquid"), CDS + ILLIQUID, 0), data
    updates = tj.analysis.liquidity_groups(banks).sort_values("a_week", ascending=False)
    page.table("updates", "How often each bank's quotes change", updates)
    high, low = updates.index[:5], updates.index[5:]
    about = (
        f"The paper's CDS are not public. The means of two groups of five banks stand in, daily from {FIRST} to "
        f"{LAST}. The low-liquidity group is {', '.join(low)}, whose quotes change {updates.a_week[low].mean():.1f} "
        f"times a week against {updates.a_week[high].mean():.1f}. By the paper's threshold of one, all ten are liquid."
    )
    curves = (
        tj.analysis.composite(banks, "mean", issuers=high),
        tj.analysis.composite(banks, "mean", issuers=low, name="ILLIQUID"),
    )
    return quotes.joined(swaps, *curves), page.source("banks", "other", about)


def describe(page: Record, panel: tj.Panel, data: Data) -> None:
    levels = {"high liquidity": 1e4 * panel.to_frame()[CDS], "low liquidity": 1e4 * panel.to_frame()[ILLIQUID]}
    page.table("table_2", "Table 2: the groups' CDS", tj.analysis.describe(panel.select(instruments=CDS + ILLIQUID)))
    high, low = (one.iloc[:, -1].mean() for one in levels.values())
    page.claim(
        "Table 2", "the liquid group's mean 10Y spread is the higher, bp", [68.68, 35.3], [high, low], data, high > low
    )
    page.figure("figure_1", "Figure 1: average CDS spreads", grid(levels, "bp"))
    together = levels["high liquidity"].cds_5Y.corr(levels["low liquidity"].iloc[:, 4])
    page.claim("Figure 1", "correlation of the groups' 5Y spreads", "high in a sector", together, data, together > 0.5)
    curves = {name: one.iloc[::5].set_axis(pd.Index(TENORS, name="years"), axis=1).T for name, one in levels.items()}
    page.figure("figure_2", "Figure 2: CDS curves, one a week", grid(curves, "bp"))
    high, low = ((one.iloc[-1] - one.iloc[0]).mean() for one in curves.values())
    page.claim(
        "Figure 2",
        "mean 10Y less 1Y of each group, bp",
        [38.52, 20.77],
        [high, low],
        data,
        high > low > 0,
        "The claim is that both slope up, and the liquid one more.",
    )


def stages(page: Record, form: str, panel: tj.Panel, data: Data) -> dict[int, tj.Fit]:
    """The fits of Tables 5, 6 and 7."""

    def stage(name: str, names: list[str], given: tj.Fit | None, **settings: int) -> tj.Fit:
        model = Model(quadratic=form == "quadratic", **settings)
        return page.fit(f"{form}, {name}", model, panel.select(instruments=names), given=given, dt=DT)

    first = stage("rates beside the banks", SWAPS, None)
    fits = {5: stage("one credit factor", CDS, first, credit_factors=1)}
    fits[6] = stage("two credit factors", CDS, first, credit_factors=2)
    fits[7] = stage("liquidity", ILLIQUID, fits[6], credit_factors=2, illiquid=True)
    for number, fit in fits.items():
        page.table(f"table_{number}_{form}", f"Table {number}: pricing errors, {form}", fit.errors)
        what = f"{form}: explained at 1Y, 4Y, 10Y, beside financial A, %"
        page.compare(f"Table {number}", what, EXPLAINED[number][form], fit.errors.explained.iloc[[0, 3, 6]], data)
    page.table(f"table_9_{form}", f"Table 9: one credit factor, {form}", fits[5].parameters)
    what, printed = f"{form}: κ_y, c_i, beside financial A", {"affine": [0.0001, 0.0038], "quadratic": [0.0718, 0.0032]}
    page.compare("Table 9", what, printed[form], [fits[5].model.kappa_y[0, 0], fits[5].model.c_i[0]], data)
    table = beside({number: (fits[number - 4], Model.published(f"{form}/financial-A/illiquid")) for number in (10, 11)})
    page.table(f"tables_10_11_{form}", f"Tables 10 and 11, beside financial A: {form}", table)
    speeds = table[10].loc[["kappa_y[0][0]", "kappa_y[1][1]"]]
    page.compare(
        "Table 10", f"{form}: credit speeds, beside financial A", sorted(speeds.paper), sorted(speeds.ours), data
    )
    own = table[11].loc[["a_m", "a_q", "kappa_m", "kappa_q"]]
    note = "The constants are long-run means, which one year hardly determines."
    holds = own.ours.a_m < 0 < own.ours.a_q and own.ours.kappa_m < own.ours.kappa_q
    page.claim("Table 11", f"{form}: a_m < 0 < a_q, and κ_m < κ_q", own.paper, own.ours, data, holds, note)
    return fits


def on_banks(page: Record) -> None:
    panel, data = bank_groups(page)
    describe(page, panel, data)
    affine, quadratic = (stages(page, form, panel, data) for form in FORMS)
    tests = pd.DataFrame({number: tj.analysis.vuong(quadratic[number], affine[number]) for number in (5, 6)})
    page.table("vuong_credit", "Quadratic against affine, for the credit stages", tests)
    for number, t in tests.loc["statistic"].items():
        page.claim(f"Table {number}", "quadratic against affine: Vuong", "neither is better", t, data, abs(t) < 1.96)

    sources = {group: Model.published(f"affine/{group}/illiquid") for group in GROUPS} | {"banks": affine[7]}
    credit = {name: 1e4 * spot(source, ["y1", "y2"], "LIQUID") for name, source in sources.items()}
    page.figure("figure_4", "Figure 4: responses of corporate spot rates to the credit factors", grid(credit, "bp"))
    own = {name: spot(source, ["xi", "zeta"], "ILLIQUID") * [1e4, 100] for name, source in sources.items()}
    page.figure("figure_5", "Figure 5: responses to the low-liquidity factors", grid(own, "xi in bp, zeta in %"))
    for name, source in {"financial-A": ESTIMATES, "banks": data}.items():
        ends = credit[name].iloc[[0, -1]].T.round(3)
        what = f"{name}: response to y₁, then y₂, at 0 and 10 years, bp"
        page.claim("Figure 4", what, "both fall", ends, source, (np.diff(ends) < 0).all())
        left = 100 * own[name].iloc[-1] / own[name].iloc[0]
        what = f"{name}: what is left of ξ's and ζ's responses at 10 years, %"
        page.claim("Figure 5", what, "nearly all, and little", left, source, left.xi > 80 and left.zeta < 50)


def simulated(truth: tj.Model, names: list[str], key: int) -> tj.Panel:
    state = [0.5, 1.0, *[1.0] * (len(truth.factor_names()) - 2)]
    return tj.simulate(truth, SWAPS + names, DATES, key=key, noise=NOISE, dt=DT, state=state)


def recovery(page: Record) -> None:
    page.say("From here on every panel is SIMULATED from the paper's estimates.")
    checks, fits = {}, {}

    def stage(name: str, truth: tj.Model, panel: tj.Panel, given: tj.Fit | None) -> tj.Fit:
        model = Model(quadratic=truth.quadratic, credit_factors=truth.credit_factors, illiquid=truth.illiquid)
        fit = page.fit(name, model, panel, listed=False, given=given, dt=DT)
        fits[name], checks[name] = (fit, truth), against_truth(fit, truth, NOISE)
        return fit

    for form in FORMS:
        for key, group in enumerate(GROUPS):
            name, rate_truth = f"{form}/{group}", Model.published(f"{form}/rates")
            whole = Model.published(f"{name}/illiquid")
            panel = simulated(whole, CDS + ILLIQUID, key)
            swaps, liquid, illiquid = (panel.select(instruments=names) for names in (SWAPS, CDS, ILLIQUID))
            second = stage(name, Model.published(name), liquid, held_at(rate_truth, swaps, dt=DT))
            stage(f"{name}/illiquid", dataclasses.replace(whole, **second.model.to_parameters()), illiquid, second)
        stage(f"simulated {form}/rates", rate_truth, swaps, None)
    page.table("recovered", "Estimates beside the truth", beside(fits, "truth"))
    note = "The credit stages hold the rate parameters at the truth, since the factors' coordinates depend on them."
    if failed := [name for name, check in checks.items() if not check["converged"]]:
        note += f" Not converged, and it says so: {', '.join(failed)}."
    page.recovery(f"Tables 8, 10 and 11 on {DATES} dates", checks, note)


def main(argv: list[str] | None = None) -> None:
    page = Record("chen_cheng_wu_2005", __doc__, argv)
    panel_regressions(page)
    rates(page)
    if not page.quick:
        on_banks(page)
        recovery(page)
    page.close()


if __name__ == "__main__":
    main()
