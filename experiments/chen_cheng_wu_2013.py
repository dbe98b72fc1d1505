"""Chen, Cheng and Wu (2013), "Dynamic interactions between interest-rate and credit risk": its tables beside ours."""

import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from experiments.recovery import against_truth, beside, held_at

Cascade, Gaussian = tj.models.Cascade, tj.models.Gaussian
DT, NOISE = 1 / 252, 1e-4
SWAPS = ["libor_1Y", *(f"swap_{years}Y" for years in (2, 3, 5, 7, 10))]
CDS = [f"cds_{years}Y" for years in (1, 2, 3, 5, 7, 10)]
GROUPS = ("financial-A", "corporate-A", "financial-BBB", "corporate-BBB")
RATES_START = [0.01, 0.03, 0.05]

# Figures that the paper prints, in percent for Table II, basis points for III and XII, and percent explained for V.
TABLE_II = {"mean": [3.73, 3.95, 4.15, 4.47, 4.70, 4.93], "std": [1.60, 1.29, 1.06, 0.75, 0.58, 0.45]}
ERROR_STD = {"cascade": [1.15, 1.57, 0.90, 1.27, 0.77, 1.21], "gaussian": [1.63, 1.95, 1.14, 1.33, 0.89, 1.34]}
TABLE_V = {"one-factor": [92.59, 90.41, 85.91, 89.09], "two-factor": [98.48, 98.70, 97.65, 98.17]}
TABLE_VIII = [0.65, 1.34, 0.73, 1.24, 0.65, 1.18, 0.56, 0.44, 0.50, 0.65, 0.79, 0.91]


def simulated(truth: tj.Model, dates: int, key: int = 0) -> tj.Panel:
    state = [*RATES_START, *truth.typical_state().tolist()[3:]]
    return tj.simulate(truth, SWAPS + CDS * (len(state) > 3), dates, key=key, noise=NOISE, dt=DT, state=state)


def halves(panel: tj.Panel) -> dict[str, tj.Panel]:
    middle = len(panel) // 2
    return {"first half": panel.select(None, panel.dates[middle - 1]), "second half": panel.select(panel.dates[middle])}


def rates(page: Page, dates: int) -> None:
    path, paper = data_file("usd_libor_swaps_2003_2007.csv"), Cascade.published("rates")
    page.say("The rates are real: the paper's window." if path else "TERMJAX_DATA is not set: the rates are SIMULATED.")
    panel = tj.read_panel(path, units="percent") if path else simulated(paper, dates)
    described = {"paper": pd.DataFrame(TABLE_II, SWAPS), "ours": 100 * tj.analysis.describe(panel)[["mean", "std"]]}
    page.table("table_2", "Table II: the rates, in percent", pd.concat(described, axis=1))
    fit = tj.fit(Cascade(), panel, dt=DT, initial="stationary")
    page.table("table_3", "Table III: pricing errors", fit.errors.assign(paper_std=ERROR_STD["cascade"]))
    page.table("table_4", "Table IV: the rate model", beside({"rates": (fit, paper)}))
    page.figure("figure_3", "Figure 3: responses of forward rates", tj.plot.responses(fit))
    if page.quick:
        return
    parts = {
        name: (tj.fit(Cascade(), half, dt=DT, initial="stationary"), paper) for name, half in halves(panel).items()
    }
    page.table("rate_halves", "The rate model on each half, beside the whole sample's Table IV", beside(parts))
    general = tj.fit(Gaussian(), panel, dt=DT, initial="stationary")
    page.table(
        "table_11", "Table XI: the general Gaussian model", beside({"gaussian": (general, Gaussian.published("rates"))})
    )
    page.table("table_12", "Table XII: its pricing errors", general.errors.assign(paper_std=ERROR_STD["gaussian"]))
    page.say(f"Log-likelihoods: {general.loglik:.3f} against {fit.loglik:.3f}. The paper's differ by 25.")
    page.table("likelihood_ratio", "The cascade against the general model", tj.analysis.likelihood_ratio(fit, general))


def credit(page: Page, dates: int) -> dict[str, dict]:
    page.say("The paper's CDS data are not public. From here on every panel is SIMULATED from its estimates.")
    checks, explained = {}, {}
    for size, number, factors in (("one-factor", 6, 1), ("two-factor", 7, 2))[page.quick :]:
        fits = {}
        for key, group in enumerate(GROUPS[: 1 if page.quick else None]):
            truth = Cascade.published(f"{size}/{group}")
            panel = simulated(truth, dates, key)
            first = held_at(Cascade.published("rates"), panel.select(instruments=SWAPS), dt=DT)
            fit = tj.fit(Cascade(credit_factors=factors), panel.select(instruments=CDS), given=first, dt=DT)
            fits[group], checks[f"{size}/{group}"] = (fit, truth), against_truth(fit, truth, NOISE, DT)
            if factors == 2 and not page.quick:
                fewer = tj.fit(Cascade(credit_factors=1), fit.panel, given=first, dt=DT)
                explained[group] = {"one-factor": fewer.errors.explained.mean(), size: fit.errors.explained.mean()}
                page.figure(f"figure_4_{group}", f"Figure 4: {group}", tj.plot.responses(fit, "default"))
        page.table(f"table_{number}", f"Table {number}: {size} credit, simulated", beside(fits, "truth"))
    if explained:
        table = pd.concat({"paper": pd.DataFrame(TABLE_V, GROUPS), "simulated": pd.DataFrame(explained).T}, axis=1)
        page.table("table_5", "Table V: percent explained, where two factors made the data", table)
    return checks


def two_way(page: Page, dates: int) -> dict[str, dict]:
    truth = Cascade.published("two-way")
    panel = simulated(truth, dates)
    page.table("table_1", "Table I: simulated CDS spreads", tj.analysis.describe(panel.select(instruments=CDS)))
    model = Cascade(credit_factors=2, two_way=True)
    fits = {name: tj.fit(model, part, dt=DT) for name, part in ({"whole": panel} | halves(panel)).items()}
    page.table("table_8", "Table VIII: joint pricing errors", fits["whole"].errors.assign(paper_std=TABLE_VIII))
    page.say("Table X is explosive as printed, so the halves of a panel from Table IX stand in for it.")
    page.table("tables_9_10", "Tables IX and X: two-way", beside({k: (fit, truth) for k, fit in fits.items()}, "truth"))
    for name, source in {"published": truth, **fits}.items():
        for curve in ("forward", "default"):
            title = f"Figures 5 to 8: {curve} rates, {name}"
            page.figure(f"{curve}_{name.replace(' ', '_')}", title, tj.plot.responses(source, curve))
    return {f"two-way/{name}": against_truth(fit, truth, NOISE, DT) for name, fit in fits.items()}


def main(argv: list[str] | None = None) -> None:
    page = Page("chen_cheng_wu_2013", __doc__, argv)
    dates = 250 if page.quick else 1142
    rates(page, dates)
    checks = credit(page, dates)
    if not page.quick:
        checks |= two_way(page, dates)
        for model in (Cascade, Gaussian):
            truth = model.published("rates")
            fit = tj.fit(model(), tj.simulate(truth, SWAPS, dates, noise=NOISE, dt=DT), dt=DT)
            checks[model.name] = against_truth(fit, truth, NOISE, DT)
    page.table("recovery", "Fits from default starts against the true parameters", pd.DataFrame(checks).T)


if __name__ == "__main__":
    main()
