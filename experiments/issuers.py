"""`credit` on real quotes, out of sample too; and how near it comes to the truth on simulated ones."""

import time
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.common import Page, data_file
from termjax.analysis.credit import issuers_in
from termjax.analysis.extension import updated
from termjax.data.merging import Rules
from termjax.fitting.credit.later import carried_on
from termjax.fitting.credit.remarks import correlations

RATE, Hazard = 0.02, tj.models.Hazard
TENORS = ("1Y", "2Y", "3Y", "5Y", "7Y", "10Y")


def truth(names: Sequence[str]) -> Hazard:
    """One common factor, which makes about two thirds of each hazard."""
    own = np.ones(len(names))
    return Hazard(
        own_mean=True,
        common=1,
        issuers=tuple(names),
        kappa=[0.8, *(1.0 * own)],
        theta=[0.015, *(0.008 * own)],
        sigma=[0.15, *(0.08 * own)],
        kappa_q=[-0.1, *(0.2 * own)],
        drift_q=[0.004, *(0.003 * own)],
        loading=np.resize([1.0, 1.5, 0.7], len(names)),
        flat_rate=RATE,
    )


def true_correlation(model: Hazard, state: np.ndarray, years: float = 5.0) -> np.ndarray:
    """Of each two issuers' defaults, under the risk-neutral measure, from the Riccati equations."""
    market, count = model.to_market(), len(model.issuers)
    hazards = [market.credit.hazard(name) for name in model.issuers]
    alive = np.array([market.discount(years, rate=hazard)(state) for hazard in hazards])
    both = np.array([market.discount(years, rate=one + other)(state) for one in hazards for other in hazards])
    deviations = np.sqrt(alive * (1 - alive))
    return (both.reshape(count, count) - np.outer(alive, alive)) / np.outer(deviations, deviations)


def a_year_on(fit: tj.Fit) -> pd.DataFrame:
    """By date: the hazard `today`, the one that is `expected` a year on, and the one that `came`."""
    weights, states = np.asarray(fit.model.credit().hazard(issuers_in(fit)[0]).linear), fit.states
    expected = (
        fit.model.theta + (states - np.asarray(fit.model.theta)) * np.exp(-np.asarray(fit.model.kappa))
    ) @ weights
    today = states @ weights
    came = today.reindex(states.index + pd.DateOffset(years=1), method="nearest", tolerance="20D").to_numpy()
    return pd.DataFrame({"today": today, "expected": expected, "came": came}).dropna()


def expected_over_found(fit: tj.Fit) -> float:
    means = a_year_on(fit).mean()
    return means.expected / means.came


def described(page: Page, name: str, panel: tj.Panel, **options: object) -> tj.CreditRisk:
    start = time.perf_counter()
    result = tj.credit(panel, **{"curve": RATE} | options)
    table = result.issuers.drop(columns=["from", "to"])
    table["worst tenor"] = [fit.errors.explained.min() / 100 for fit in result.values()]
    table["expected over came"] = list(map(expected_over_found, result.values()))
    last = result.table.groupby("issuer").last()
    page.table(
        name,
        f"{name}, in {time.perf_counter() - start:.0f} s",
        table.join(last[["hazard", "risk_neutral_pd_5Y", "physical_pd_5Y"]]),
    )
    if result.joint is not None:
        page.say(
            "Monthly moves correlate by {:.2f}, in the model by {:.2f}, and their own parts by {:.2f}.".format(
                *correlations(result)
            )
        )
    return result


def out_of_sample(page: Page, banks: tj.Panel, end: str) -> None:
    """On month ends. The later dates are filtered as `termjax update` does, so the index knows no later quote."""
    early, rows = banks.select(end=end), {}
    result = tj.credit(early, curve=RATE)
    later = {name: banks.select(instruments=fit.panel.names) for name, fit in result.items()}

    def send(fit: tj.Fit, panel: tj.Panel, common: tj.Fit) -> object:
        return updated(fit, panel, common, None, Rules(accept=True))

    fits = {"credit": carried_on(result.common, result, later, None, send)[1]}
    plain = tj.fit_many(Hazard(), {name: own.select(end=end) for name, own in later.items()}, curve=RATE)
    fits["fit hazard"] = {name: fit.extend(later[name], accept=True) for name, fit in plain.items()}
    for label, by_name in fits.items():
        table = pd.concat({name: a_year_on(fit)[early.dates[-1] :] for name, fit in by_name.items()})
        errors = (table[["expected", "today"]].sub(table.came, axis=0) ** 2).mean() ** 0.5
        rows[label] = {
            "expected over came": table.expected.mean() / table.came.mean(),
            "error over no change": errors.expected / errors.today,
            "fail physical-drift": sum("physical-drift" in fit.checks for fit in by_name.values()),
        }
    page.table(f"after_{end}", f"The hazard a year on, estimated to {end} and judged after", pd.DataFrame(rows).T)


def on_real_quotes(page: Page) -> None:
    banks = quotes.tidy("cds_banks.csv")
    described(page, "banks", banks)
    described(page, "sovereigns", quotes.tidy("cds_sovereigns_2003_2010.csv"))
    described(page, "names", quotes.tidy("cds_5y_us_names_2006_2012.csv"))
    described(page, "radioshack", quotes.tidy("cds_rsh.csv"))
    bonds = tj.read_panel(data_file("bonds_turkey_prices_2016_2019.csv"), terms=data_file("bonds_turkey_terms.csv"))
    described(page, "turkey", bonds, curve=quotes.tidy("ust_zero_monthly_1961_2025.csv"), fix={"loss": 0.75})
    monthly = banks.select(instruments=[one for one in banks.instruments if one.tenor in TENORS]).resample("month")
    for end in ("2010", "2012"):
        out_of_sample(page, monthly, end)


def recovery(page: Page, name: str, panels: int, **settings: int) -> None:
    """Eight years of month ends at three tenors, with a noise of 2 bp."""
    model, rows = truth("AB" if page.quick else "ABCDEF"), []
    series = [f"{issuer}:cds_{tenor}" for issuer in model.issuers for tenor in ("1Y", "3Y", "5Y")]
    pairs = np.triu_indices(len(model.issuers), 1)
    for seed in range(panels):
        panel, states = tj.simulate(model, series, 96, dt=1 / 12, key=seed, noise=2e-4, return_states=True)
        result, row = tj.credit(panel, curve=RATE, tenors="5Y", settings=settings), {}
        for column, kind in (("physical_pd_5Y", "pd"), ("risk_neutral_pd_5Y", "survival")):
            true = np.asarray(tj.price(model, [f"{issuer}:{kind}_5Y" for issuer in model.issuers], states)).ravel()
            true = true if kind == "pd" else 1 - true
            row[f"{column} covered"] = np.mean(
                (result.table[f"{column}_lower"] <= true) & (true <= result.table[f"{column}_upper"])
            )
        found = result.joint.pairs["risk_neutral", "correlation"].mean()
        row["correlation over the true one"] = found / true_correlation(model, states.to_numpy()[-1])[pairs].mean()
        common = np.asarray(model.loading) * states["common1"].mean()
        true_share = np.mean(common / (common + states.iloc[:, 1:].mean().to_numpy()))
        row["common share less the true one"] = result.issuers.common_share.mean() - true_share
        rows.append(row | {"fails physical-drift": result.issuers.checks.str.contains("physical-drift").mean()})
    page.table(name, f"90% bands and default correlations on simulated panels, {name}", pd.DataFrame(rows).describe().T)


def main(argv: list[str] | None = None) -> None:
    page = Page("issuers", __doc__, argv)
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        if data_file("") is None:
            page.say("TERMJAX_DATA is not set, so there are only simulated panels.")
        elif not page.quick:
            on_real_quotes(page)
        recovery(page, "one_factor_each", 1 if page.quick else 20, common=1, factors=1)
        if not page.quick:
            recovery(page, "by_default", 10)


if __name__ == "__main__":
    main()
