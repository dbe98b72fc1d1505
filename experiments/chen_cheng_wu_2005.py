"""Chen, Cheng and Wu (2005), on interest-rate, credit and liquidity risks: its tables beside ours."""

import dataclasses

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from experiments.recovery import against_truth, beside, held_at

Model = tj.models.CreditLiquidity
DT, DATES, NOISE = 1 / 252, 256, 1e-4
TENORS = (1, 2, 3, 4, 5, 7, 10)
SWAPS = ["libor_1Y", *(f"swap_{years}Y" for years in TENORS[1:])]
CDS = [f"cds_{years}Y" for years in TENORS]
ILLIQUID = [f"ILLIQUID:{name}" for name in CDS]
GROUPS = ("financial-A", "corporate-A", "financial-BBB", "corporate-BBB")

# Figures that the paper prints, in basis points: Table 1's rows for 30 days and for the whole sample, and Table 4.
REGRESSORS = ["constant", "A", "BBB", "BB", "B", "financial", "maturity", "updates"]
TABLE_1 = {
    30: [-16.609, 6.132, 53.025, 238.538, 547.290, 18.239, 4.314, 3.928],
    255: [-4.972, 5.213, 21.085, 231.191, 1499.524, -0.559, 4.205, 0.445],
}
TABLE_4 = {
    "affine": [17.35, 4.09, 0.22, 0.95, 0.85, 1.03, 1.85],
    "quadratic": [7.99, 2.81, 1.59, 1.15, 0.70, 1.15, 2.10],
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


def panel_regressions(page: Page) -> None:
    page.say("The single names are SIMULATED, from Table 1's whole-sample row and the paper's slope on the distance.")
    panel, traits = single_names(60 if page.quick else 409)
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
    groups = tj.analysis.liquidity_groups(panel).group[traits.BBB == 1]
    curves = {g: tj.analysis.composite(panel, "mean", issuers=groups.index[groups == g]) for g in ("high", "low")}
    page.table(
        "table_2",
        "Table 2: BBB curves by liquidity, simulated",
        pd.concat({g: tj.analysis.describe(c) for g, c in curves.items()}),
    )


def rates(page: Page, forms: tuple[str, ...]) -> None:
    path = data_file("usd_libor_swaps_1995_2015.csv")
    page.say("The rates are real: the paper's window." if path else "TERMJAX_DATA is not set: the rates are SIMULATED.")
    if path:
        panel = tj.read_panel(path, units="percent").select("2003-05-21", "2004-05-12", SWAPS)
    else:
        panel = tj.simulate(Model.published("quadratic/rates"), SWAPS, DATES, noise=NOISE, dt=DT, state=[0.5, 1.0])
    page.table("table_3", "Table 3: the rates", tj.analysis.describe(panel))
    fits = {form: tj.fit(Model(quadratic=form == "quadratic"), panel, dt=DT) for form in forms}
    errors = {form: fit.errors.assign(paper_std=TABLE_4[form]) for form, fit in fits.items()}
    page.table("table_4", "Table 4: pricing errors", pd.concat(errors))
    page.table(
        "table_8",
        "Table 8: the rate models",
        beside({k: (fit, Model.published(f"{k}/rates")) for k, fit in fits.items()}),
    )
    page.figure("figure_3", "Figure 3: responses of spot rates", tj.plot.responses(fits["affine"], "spot"))
    if len(fits) == 2:
        page.table("vuong", "Vuong's test; the paper has 3.38", tj.analysis.vuong(fits["quadratic"], fits["affine"]))


def one_factor(truth: tj.Model) -> tj.Model:
    """Table 9 gives no usable model, so the second credit factor of Table 10 stands in for it."""
    p = truth.to_parameters()
    last = {name: p[name][1:] for name in ("kappa_xy", "gamma_y0", "gamma_y1", "c_i")}
    return Model(**p | last | {"kappa_y": [p["kappa_y"][1][1:]]})


def stages(page: Page, form: str) -> dict[str, dict]:
    quadratic, rate_truth = form == "quadratic", Model.published(f"{form}/rates")
    checks, explained, fits = {}, {}, {"9": {}, "10": {}, "11": {}}

    def simulated(truth: tj.Model, names: list[str], key: int) -> tuple[tj.Panel, tj.Fit]:
        state = [0.5, 1.0, *[1.0] * (len(truth.factor_names()) - 2)]
        panel = tj.simulate(truth, SWAPS + names, DATES, key=key, noise=NOISE, dt=DT, state=state)
        return panel, held_at(rate_truth, panel.select(instruments=SWAPS), dt=DT)

    def stage(table: str, name: str, truth: tj.Model, panel: tj.Panel, given: tj.Fit) -> tj.Fit:
        structure = Model(quadratic=quadratic, credit_factors=truth.credit_factors, illiquid=truth.illiquid)
        fit = tj.fit(structure, panel, given=given, dt=DT)
        fits[table][name], checks[f"{form}/{name}, Table {table}"] = (fit, truth), against_truth(fit, truth, NOISE, DT)
        explained[name, f"Table {table}"] = fit.errors.explained.to_numpy()
        return fit

    for key, group in enumerate(GROUPS):
        liquid, whole = Model.published(f"{form}/{group}"), Model.published(f"{form}/{group}/illiquid")
        panel, first = simulated(one_factor(liquid), CDS, key)
        stage("9", group, one_factor(liquid), panel.select(instruments=CDS), first)
        panel, first = simulated(whole, CDS + ILLIQUID, key)
        second = stage("10", group, liquid, panel.select(instruments=CDS), first)
        truth = dataclasses.replace(whole, **second.model.to_parameters())  # its own ten parameters stay true
        stage("11", group, truth, panel.select(instruments=ILLIQUID), second)
        page.figure(f"figure_4_{form}_{group}", f"Figure 4: {form} {group}", tj.plot.responses(second, "default"))
    fit = tj.fit(Model(quadratic=quadratic), first.panel, dt=DT)
    checks[f"{form}/rates"] = against_truth(fit, rate_truth, NOISE, DT)
    page.table(
        f"tables_5_6_7_{form}",
        f"Tables 5 to 7: percent explained, {form}, simulated",
        pd.DataFrame(explained, TENORS).T,
    )
    for table, pairs in fits.items():
        page.table(f"table_{table}_{form}", f"Table {table}: {form}, simulated", beside(pairs, "truth"))
    return checks


def main(argv: list[str] | None = None) -> None:
    page = Page("chen_cheng_wu_2005", __doc__, argv)
    panel_regressions(page)
    rates(page, ("affine",) if page.quick else ("affine", "quadratic"))
    if not page.quick:
        page.say("The paper's CDS data are not public. From here on every panel is SIMULATED from its estimates.")
        checks = stages(page, "affine") | stages(page, "quadratic")
        page.table("recovery", "Fits from default starts against the true parameters", pd.DataFrame(checks).T)


if __name__ == "__main__":
    main()
