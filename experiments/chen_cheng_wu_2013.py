"""Chen, Cheng and Wu (2013), "Dynamic interactions between interest-rate and credit risk"."""

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.drawing import grid
from experiments.record import ESTIMATES, Data, Record
from experiments.recovery import against_truth, beside

Cascade, Gaussian = tj.models.Cascade, tj.models.Gaussian
DT, NOISE, DATES = 1 / 252, 1e-4, 1142
FIRST, LAST = "2008-01-01", "2012-05-16"  # as many weekdays as the paper has
SWAPS = ["libor_1Y", *(f"swap_{years}Y" for years in (2, 3, 5, 7, 10))]
TENORS = [f"{years}Y" for years in (1, 2, 3, 5, 7, 10)]
CDS = [f"cds_{tenor}" for tenor in TENORS]
GROUPS = ("financial-A", "corporate-A", "financial-BBB", "corporate-BBB")
BANKS = {"US banks": quotes.AMERICAN, "European banks": quotes.EUROPEAN}
SIZES = {1: "one-factor", 2: "two-factor"}
HORIZONS = np.linspace(0, 10, 1001)

# What the paper prints: percent for Table II, basis points for I, III, VIII and XII, and percent explained for V.
TABLE_I = [11.96, 28.42, 41.62]
TABLE_II = {"mean": [3.73, 3.95, 4.15, 4.47, 4.70, 4.93], "std": [1.60, 1.29, 1.06, 0.75, 0.58, 0.45]}
ERROR_STD = {"cascade": [1.15, 1.57, 0.90, 1.27, 0.77, 1.21], "gaussian": [1.63, 1.95, 1.14, 1.33, 0.89, 1.34]}
TABLE_V = {1: [92.59, 85.91], 2: [98.48, 97.65]}  # the financial groups
TABLE_VIII = [0.65, 1.34, 0.73, 1.24, 0.65, 1.18, 0.56, 0.44, 0.50, 0.65, 0.79, 0.91]


def simulated(truth: tj.Model, dates: int, key: int = 0) -> tj.Panel:
    state = [0.01, 0.03, 0.05, *truth.typical_state().tolist()[3:]]
    return tj.simulate(truth, SWAPS + CDS * (len(state) > 3), dates, key=key, noise=NOISE, dt=DT, state=state)


def halves(panel: tj.Panel) -> dict[str, tj.Panel]:
    middle = len(panel) // 2
    return {"first half": panel.select(None, panel.dates[middle - 1]), "second half": panel.select(panel.dates[middle])}


def shocks(source: tj.Model | tj.Fit, curve: str) -> pd.DataFrame:
    return 1e4 * tj.analysis.responses(source, curve, HORIZONS, per_shock=True)


def draw(page: Record, name: str, title: str, tables: dict[str, pd.DataFrame]) -> None:
    """As in the paper, the rate factors are on the left and the credit factors on the right."""
    sides = {"x": "rate factors", "y": "credit factors"}
    panels = {f"{key}: {side}": table.filter(like=x) for key, table in tables.items() for x, side in sides.items()}
    page.figure(name, title, grid(panels, "bp"))


def rates(page: Record) -> None:
    paper, panel = Cascade.published("rates"), quotes.tidy("usd_libor_swaps_2003_2007.csv")
    if panel is None:
        panel, data = simulated(paper, 250), page.source("simulated rates", "simulated", "SIMULATED from Table IV.")
    else:
        data = page.source("swaps", "same", "LIBOR and swap rates in the paper's window: 1,104 of its 1,142 days.")
    options = {"dt": DT, "initial": "stationary"}
    described = {"paper": pd.DataFrame(TABLE_II, SWAPS), "ours": 100 * tj.analysis.describe(panel)[["mean", "std"]]}
    page.table("table_2", "Table II: the rates, in percent", pd.concat(described, axis=1))
    ends = (table.iloc[[0, -1]] for table in described.values())
    page.compare("Table II", "mean and deviation at 1Y, then 10Y, %", *ends, data)
    levels = 100 * panel.to_frame()
    page.figure("figure_2", "Figure 2: LIBOR and swap rates", grid({"LIBOR and swap rates": levels}, "%"))
    early, late = (one.mean() for one in np.array_split((levels.swap_10Y - levels.libor_1Y).to_numpy(), 4)[::3])
    what = "10Y less 1Y in the first and the last quarter of the dates, %"
    page.claim("Figure 2", what, "steep, then flat", [early, late], data, early > 1 and abs(late) < 0.5)

    fit = page.fit("rates", Cascade(), panel, **options)
    page.table("table_3", "Table III: pricing errors", fit.errors.assign(paper_std=ERROR_STD["cascade"]))
    page.compare("Table III", "errors' deviations, bp", ERROR_STD["cascade"], fit.errors["std"], data)
    page.figure("figure_3", "Figure 3: responses of forward rates", tj.plot.responses(fit))
    page.compare("Figure 3", "where x₂ and x₃ peak, years", [1, 5.6], shocks(fit, "forward").idxmax()[1:], data)
    fits = {"exact": fit}
    if not page.quick:
        fits["euler"] = page.fit("rates, Euler step", Cascade(step="euler"), panel, **options)
    table = beside({step: (one, paper) for step, one in fits.items()})
    page.table("table_4", "Table IV: the rate model", table)
    for step in fits:
        own = table[step].loc[["kappa_r", "s_kappa", "sigma_r"]]
        page.compare("Table IV", f"κ_r, s_κ, σ_r, {step} step", own.paper, own.ours, data)
    own, note = table["exact"].loc[["theta_r", "gamma_r"]], "They lie on a ridge, with standard errors of"
    page.compare(
        "Table IV", "θ_r, γ_r", own.paper, own.ours, data, f"{note} {own.se.iloc[0]:.3f} and {own.se.iloc[1]:.2f}."
    )
    if page.quick:
        return

    general = page.fit("general Gaussian", Gaussian(), panel, **options)
    table = beside({"gaussian": (general, Gaussian.published("rates"))})
    page.table("table_11", "Table XI: the general Gaussian model", table)
    speeds = table["gaussian"].loc[[f"kappa_q[{i}][{i}]" for i in range(3)]]
    page.compare("Table XI", "risk-neutral speeds", sorted(speeds.paper), sorted(speeds.ours), data)
    test = tj.analysis.likelihood_ratio(fit, general)
    page.table("likelihood_ratio", "The cascade against the general model", test)
    note = "Its general model has larger errors than the cascade that it nests, which suggests a lower peak."
    page.compare("Table XI", "gain in log-likelihood over the cascade", 25, test.statistic / 2, data, note)
    page.table("table_12", "Table XII: its pricing errors", general.errors.assign(paper_std=ERROR_STD["gaussian"]))
    page.compare("Table XII", "errors' deviations, bp", ERROR_STD["gaussian"], general.errors["std"], data)


def credit_quotes(page: Record) -> tuple[tj.Panel, dict[str, tj.Panel], Data]:
    """The rates, and each group's curve."""
    swaps, banks = quotes.swaps(FIRST, LAST, SWAPS), quotes.banks(FIRST, LAST, TENORS)
    if swaps is None or banks is None:
        whole = simulated(Cascade.published("two-way"), DATES)
        curves = dict.fromkeys([*BANKS, "all"], whole.select(instruments=CDS))
        return (
            whole.select(instruments=SWAPS),
            curves,
            page.source("simulated", "simulated", "SIMULATED from Table IX."),
        )
    curves = {name: tj.analysis.composite(banks, issuers=own) for name, own in (BANKS | {"all": None}).items()}
    about = (
        f"The paper's CDS are not public. Its robust averages of five US banks, five European ones and all ten stand "
        f"in, daily from {FIRST} to {LAST}, with dollar swaps. They span the crisis, and the paper's the calm before."
    )
    on_dates = {name: quotes.joined(swaps, one).select(instruments=CDS) for name, one in curves.items()}
    return swaps, on_dates, page.source("banks", "other", about)


def one_way(page: Record, first: tj.Fit, curves: dict[str, tj.Panel], data: Data) -> None:
    levels = {name: 1e4 * curves[name].to_frame() for name in BANKS}
    page.table(
        "table_1", "Table I: average CDS", pd.concat({name: tj.analysis.describe(curves[name]) for name in BANKS})
    )
    means = levels["US banks"].mean()
    what = "the mean curve slopes up: financial A, and US banks, at 1Y, 5Y, 10Y, bp"
    page.claim("Table I", what, TABLE_I, means.iloc[[0, 3, 5]], data, means.is_monotonic_increasing)
    page.figure("figure_1", "Figure 1: average CDS spreads", grid(levels, "bp"))
    upward = [100 * (one.cds_10Y > one.cds_1Y).mean() for one in levels.values()]
    note = "The curves invert in the crisis."
    page.compare("Figure 1", "dates on which each curve slopes up, %", [100, 100], upward, data, note)

    fits = {
        (size, name): page.fit(f"{name}, {label}", Cascade(credit_factors=size), curves[name], given=first, dt=DT)
        for size, label in SIZES.items()
        for name in BANKS
    }
    page.table("table_5", "Table V: pricing errors", pd.concat({key: fit.errors for key, fit in fits.items()}))
    for (size, label), number in zip(SIZES.items(), ("VI", "VII"), strict=True):
        explained = [fits[size, name].errors.explained.mean() for name in BANKS]
        page.compare(
            "Table V",
            f"{label}: mean explained for its financial groups and our banks, %",
            TABLE_V[size],
            explained,
            data,
        )
        table = beside({name: (fits[size, name], Cascade.published(f"{label}/financial-A")) for name in BANKS})
        page.table(f"table_{size + 5}", f"Table {number}: {label} credit, beside financial A", table)
        own = table["US banks"].filter(regex="kappa_y\\[|sigma_y|gamma_y", axis=0)
        page.compare(f"Table {number}", "κ_y, σ_y, γ_y of financial A, and US banks", own.paper, own.ours, data)
    tests = {name: tj.analysis.vuong(fits[2, name], fits[1, name]) for name in BANKS}
    page.table("second_factor", "Two credit factors against one", pd.DataFrame(tests))
    gains = [test.statistic for test in tests.values()]
    page.claim("Table V", "a second credit factor helps: Vuong's statistic", "it does", gains, data, min(gains) > 1.96)

    draw(
        page,
        "figure_4_published",
        "Figure 4, at Table VII",
        {g: shocks(Cascade.published(f"two-factor/{g}"), "default") for g in GROUPS},
    )
    tables = {name: shocks(fits[2, name], "default") for name in BANKS}
    draw(page, "figure_4", "Figure 4: responses of forward default rates", tables)
    holds = all(one.y1.is_monotonic_decreasing and one.y2.min() > -1e-6 for one in tables.values())
    ours = tables["US banks"][["y1", "y2"]].iloc[[0, -1]].T.round(6)
    what = "response to y₁, then y₂, at 0 and 10 years, bp"
    page.claim("Figure 4", what, "y₁'s decays; y₂'s rises from 0", ours, data, holds)


def two_way(page: Record, first: tj.Fit, curve: tj.Panel, data: Data) -> None:
    paper, panel = Cascade.published("two-way"), quotes.joined(first.panel, curve)
    staged = page.fit("all banks, staged", Cascade(credit_factors=2), curve, given=first, dt=DT, listed=False)
    joint = page.fit("all banks, one-way", Cascade(credit_factors=2), panel, start=staged, dt=DT, noise="kind")
    model, options = Cascade(credit_factors=2, two_way=True), {"dt": DT, "noise": "kind"}
    whole = page.fit("all banks, two-way", model, panel, start=joint, **options)
    page.table("table_8", "Table VIII: joint pricing errors", whole.errors.assign(paper_std=TABLE_VIII))
    ours, note = whole.errors.explained.to_numpy().reshape(2, -1).mean(axis=1), "Ours has a noise for each kind."
    page.compare("Table VIII", "mean explained of rates, and of CDS, %", [99.98, 98.61], ours, data, note)
    fits = {
        name: page.fit(f"two-way, {name}", model, own, start=whole, **options) for name, own in halves(panel).items()
    }
    table = beside({name: (fit, paper) for name, fit in ({"whole": whole} | fits).items()})
    page.table("tables_9_10", "Tables IX and X: two-way, beside Table IX", table)
    own = table["whole"].loc[["kappa_r", "s_kappa", "sigma_r", "sigma_y"]]
    page.compare("Table IX", "κ_r, s_κ, σ_r, σ_y", own.paper, own.ours, data)
    test = tj.analysis.likelihood_ratio(joint, whole)
    page.table("feedback", "One-way against two-way", test)
    t, what = tj.analysis.vuong(whole, joint).statistic, "credit feeds back on rates: χ²(6), and its Newey-West t"
    page.claim(
        "Table IX", what, "all six κ_xy significant", [test.statistic, t], data, test.p_value < 0.05 and t > 1.96
    )
    ours, note = [table[name].ours["sigma_y"] for name in fits], "As printed, both halves are explosive."
    page.claim(
        "Table X", "σ_y falls from the first half to the second", [0.0008, 0.0004], ours, data, ours[0] > ours[1], note
    )

    found = {
        curve: {"Table IX": shocks(paper, curve), "banks": shocks(whole, curve)} for curve in ("forward", "default")
    }
    draw(page, "figure_5", "Figure 5: responses of forward rates", found["forward"])
    draw(page, "figure_6", "Figure 6: responses of forward default rates", found["default"])
    forward, default = found["forward"]["Table IX"], found["default"]["Table IX"]
    turns, note = (
        [forward.x1.idxmin(), forward.x2.idxmax(), forward.x3.idxmax()],
        "With κ_yx corrected, to match these.",
    )
    page.compare("Figure 5", "where x₁, x₂, x₃ turn, years", [1.96, 1.35, 4.58], turns, ESTIMATES, note)
    page.compare("Figure 6", "where y₂ peaks, years", 5.3, default.y2.idxmax(), ESTIMATES, note)
    ours = found["forward"]["banks"][["y1", "y2"]].iloc[-1]
    page.claim("Figure 5", "10Y forward rate's response to y₁, y₂, bp", "both negative", ours, data, (ours < 0).all())
    forward, default = ({name: shocks(fit, curve) for name, fit in fits.items()} for curve in found)
    draw(page, "figure_7", "Figure 7: forward rates, by half", forward)
    draw(page, "figure_8", "Figure 8: forward default rates, by half", default)
    ours = np.array([one.y2.iloc[-1] for one in forward.values()])
    page.claim(
        "Figure 7", "10Y forward rate's response to y₂ in each half, bp", "both negative", ours, data, max(ours) < 0
    )
    ours = np.array([[one.x1.mean(), one.x3.mean()] for one in default.values()])
    what, holds = "mean response to x₁ and x₃ in each half, bp", (ours * [-1, 1] > 0).all()
    page.claim("Figure 8", what, "negative, and positive", ours, data, holds)


def recovery(page: Record) -> None:
    page.say("From here on every panel is SIMULATED from the paper's estimates.")
    checks, fits, dates = {}, {}, 250 if page.quick else DATES
    names = [f"{size}/{group}" for size in SIZES.values() for group in GROUPS]
    for key, name in enumerate(names[4:5] if page.quick else names):
        truth = Cascade.published(name)
        panel, options = simulated(truth, dates, key), {"dt": DT, "listed": False}
        first = page.fit(f"{name}, rates", Cascade(), panel.select(instruments=SWAPS), **options)
        model = Cascade(credit_factors=truth.credit_factors)
        fit = page.fit(name, model, panel.select(instruments=CDS), given=first, **options)
        fits[name], checks[name] = (fit, truth), against_truth(fit, truth, NOISE)
    page.table("recovered", "Estimates beside the truth", beside(fits, "truth"))
    models = {"cascade": Cascade(), "gaussian": Gaussian(), "two-way": Cascade(credit_factors=2, two_way=True)}
    for name, model in {} if page.quick else models.items():
        truth = type(model).published("two-way" if name == "two-way" else "rates")
        panel = simulated(truth, dates) if name == "two-way" else tj.simulate(truth, SWAPS, dates, noise=NOISE, dt=DT)
        checks[name] = against_truth(page.fit(f"simulated {name}", model, panel, listed=False, dt=DT), truth, NOISE)
    page.recovery(f"Tables IV, VI, VII, IX and XI on {dates} dates", checks, "Each first stage is estimated too.")


def main(argv: list[str] | None = None) -> None:
    page = Record("chen_cheng_wu_2013", __doc__, argv)
    rates(page)
    if not page.quick:
        swaps, curves, data = credit_quotes(page)
        first = page.fit("rates beside the banks", Cascade(), swaps, dt=DT, initial="stationary")
        one_way(page, first, curves, data)
        two_way(page, first, curves["all"], data)
    recovery(page)
    page.close()


if __name__ == "__main__":
    main()
