"""The hazard model on real CDS: its fit, the loss rate, roll dates, and how often its bands cover the truth."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from termjax.estimation.reported import trusted_kind
from termjax.instruments import contracts
from termjax.instruments.schedules import as_days
from termjax.modelling.entries import entries

RATE = 0.02
SINGLE = ("ibm", "hpq", "pfe", "rsh", "bmy", "tmsnrc", "levi", "delln", "danske")
TENORS = [f"cds_{years}Y" for years in (1, 2, 3, 5, 7, 10)]
Hazard = tj.models.Hazard
TRUTHS = {
    "away from zero": Hazard(
        kappa=[0.3, 1], theta=[0.01, 0.015], sigma=[0.07, 0.15], kappa_q=[-0.2, 0.5], flat_rate=RATE
    ),
    "a bank's, often at zero": Hazard.published("bank"),
    "lognormal": Hazard.published("lognormal"),
}


def by_issuer(file: str, shortest: float = 0.0, longest: float = np.inf) -> dict[str, tj.Panel]:
    panel, found = tj.read_panel(data_file(f"cds_{file}.csv"), units="percent"), {}
    for issuer in dict.fromkeys(one.issuer for one in panel.instruments):
        own = [one for one in panel.instruments if one.issuer == issuer and shortest <= one.years <= longest]
        found[issuer or file] = panel.select(instruments=own)._quoted_rows()
    return found


def explained(fit: tj.Fit) -> float:
    return fit.errors.explained.mean()


def fitted(page: Page, name: str, title: str, panels: dict, model: Any = None, **options: Any) -> tj.Batch:
    batch, rows = tj.fit_many(model or Hazard(), panels, curve=RATE, **options), {}
    for key, fit in batch.items():
        risk = tj.analysis.credit_risk(fit, "5Y").mean()
        rows[key] = {"converged": fit.converged, "loglik": fit.loglik, "explained": explained(fit)}
        rows[key] |= {
            "slowest kappa_q": float(min(fit.model.kappa_q)),
            "risk-neutral PD": 100 * risk.risk_neutral_pd_5Y,
        }
        rows[key] |= {"physical PD": 100 * risk.physical_pd_5Y, "checks": " ".join(fit.checks)}
    page.table(name, f"{title}, with mean five-year probabilities in percent", pd.DataFrame.from_dict(rows, "index"))
    return batch


def windows(page: Page, banks: dict[str, tj.Panel]) -> None:
    """`ceiling` is what two principal components explain, which no model that is linear in two factors can pass."""
    panels = {
        (name, year): one.select(str(year), str(year + 1)) for name, one in banks.items() for year in range(2008, 2015)
    }
    rows = {}
    for key, fit in tj.fit_many(Hazard(), panels, curve=RATE).items():
        shares = np.linalg.eigvalsh(fit.panel.to_frame().corr())
        rows[key] = {
            "converged": fit.converged,
            "explained": explained(fit),
            "ceiling": 100 * shares[-2:].sum() / shares.sum(),
        }
    table = pd.DataFrame.from_dict(rows, "index")
    page.table("windows", "Mean explained variation on two years, by the first", table.explained.unstack())
    page.say(f"{table.converged.sum()} of {len(table)} converged.")
    poor = table[table.explained < 97]
    wider = tj.fit_many(Hazard(factors=3), {key: panels[key] for key in poor.index}, curve=RATE)
    page.table("poor", "Those below 97%", poor.assign(three_factors=[explained(wider[key]) for key in poor.index]))


def loss_rates(page: Page, panels: dict[str, tj.Panel]) -> None:
    rows = {}
    for loss in (0.2, 0.4, 0.6, 0.8, 1.0):
        for name, fit in tj.fit_many(Hazard(loss=loss), panels, curve=RATE).items():
            chance = 100 * tj.analysis.credit_risk(fit, "5Y").risk_neutral_pd_5Y.mean()
            rows[name, loss] = {"loglik": fit.loglik, "explained": explained(fit), "risk-neutral PD": chance}
    page.table("losses", "With the loss rate held at other values", pd.DataFrame.from_dict(rows, "index"))


def rolls(page: Page, batch: tj.Batch) -> None:
    """Each name's largest one-day move in the five-year spread; and the part that a new maturity explains."""
    rows, rolling = {}, {}
    for name, fit in batch.items():
        quotes = fit.panel.to_frame()["cds_5Y"].dropna()
        moves, ends = quotes.diff().dropna(), contracts.maturities(as_days(quotes.index), 5.0)
        day, on_roll = int(np.argmax(np.abs(moves))), ends[1:] != ends[:-1]
        rows[name] = {"date": moves.index[day].date(), "roll": on_roll[day], "move, bp": 1e4 * moves.iloc[day]}
        standard = tuple(dataclasses.replace(one, kind="conventional100") for one in fit.panel.instruments)
        rolling[name] = dataclasses.replace(fit.panel, instruments=standard)
        before = fit.states.loc[quotes.index[:-1]].to_numpy()
        old, new = (
            tj.price(fit.model, "conventional100_5Y", before, date=days)
            for days in (quotes.index[:-1], quotes.index[1:])
        )
        ageing = np.asarray(new - old)[:, 0]
        rows[name] |= {"from maturity": 1e4 * ageing[day], "mean on rolls": 1e4 * moves[on_roll].mean()}
        rows[name] |= {"from maturities": 1e4 * ageing[on_roll].mean()}
    for name, fit in tj.fit_many(Hazard(), rolling, curve=RATE).items():
        gains, ends = fit.loglik_values - batch[name].loglik_values, contracts.maturities(as_days(fit.panel.dates), 5.0)
        rows[name] |= {"gain in loglik": gains.sum(), "on rolls": gains[1:][ends[1:] != ends[:-1]].sum()}
    page.table("rolls", "Roll dates, and the fit with real maturities", pd.DataFrame.from_dict(rows, "index"))


def coverage(page: Page) -> None:
    """Eight years of weekly quotes at six tenors, with a noise of 3 bp. Each fit starts from its own data."""
    dates, rows = pd.date_range("2008-01-04", periods=150 if page.quick else 418, freq="7D"), {}
    for label, truth in list(TRUTHS.items())[: 1 if page.quick else None]:
        seeds = range(1 if page.quick else 40)
        drawn = [tj.simulate(truth, TENORS, dates, key=seed, noise=3e-4, return_states=True) for seed in seeds]
        batch, found = (
            tj.fit_many(Hazard(lognormal=truth.lognormal, loss=truth.loss), [panel for panel, _ in drawn], curve=RATE),
            [],
        )
        for seed, fit in batch.items():
            ends, true = fit.conf_int(0.1, covariance=trusted_kind(fit)).drop("noise"), pd.Series(entries(truth))
            inside = (ends.lower <= true[ends.index]) & (true[ends.index] <= ends.upper)
            row = inside.groupby(lambda name: name.partition("[")[0]).mean().to_dict()
            table = tj.analysis.credit_risk(fit, ["1Y", "5Y"], alpha=0.1)
            chances = np.array(tj.price(truth, ["pd_1Y", "pd_5Y", "survival_5Y"], drawn[seed][1])).T
            for name, value in zip(
                ("physical_pd_1Y", "physical_pd_5Y", "risk_neutral_pd_5Y"), [*chances[:2], 1 - chances[2]], strict=True
            ):
                row[name] = np.mean((table["lower", name] <= value) & (value <= table["upper", name]))
            found.append(row | {"converged": fit.converged, "physical-drift": "physical-drift" in fit.checks})
        rows[label] = 100 * pd.DataFrame(found).mean()
    page.table("coverage", "Percent covered by 90% bands on simulated panels", pd.DataFrame(rows))


def on_real_quotes(page: Page) -> None:
    banks, sovereigns = by_issuer("banks", 1, 10), by_issuer("sovereigns_2003_2010")
    single = {name: panel for file in SINGLE for name, panel in by_issuer(file).items()}
    batch = fitted(page, "banks", "Banks, 1Y to 10Y", banks)
    both = {**batch, **fitted(page, "sovereigns", "Sovereigns", sovereigns)}
    drifting = {name: fit.panel for name, fit in both.items() if "physical-drift" in fit.checks}
    fitted(page, "anchored", "Those that fail physical-drift, with its remedy", drifting, Hazard(own_mean=True))
    fitted(page, "with_a_prior", "The same with a prior on the speeds", drifting, prior={"kappa": (0.3, 0.2)})
    fitted(page, "all_tenors", "Banks, 6M to 30Y", by_issuer("banks"))
    fitted(page, "lognormal", "Sovereigns, lognormal, at a loss of 75%", sovereigns, Hazard(lognormal=True, loss=0.75))
    rolls(page, fitted(page, "single", "Single names", single))
    loss_rates(page, {"ibm": single["ibm"], "rsh": single["rsh"], "BRAZIL": sovereigns["BRAZIL"]})
    windows(page, banks)


def main(argv: list[str] | None = None) -> None:
    page = Page("credit", __doc__, argv)
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        if data_file("") is None:
            page.say("TERMJAX_DATA is not set, so there are only simulated panels.")
        elif not page.quick:
            on_real_quotes(page)
        coverage(page)


if __name__ == "__main__":
    main()
