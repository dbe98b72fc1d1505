"""Simon (2005), "Can interest rate dynamics save structural models?".

For Table 8, pass --factors FILE: a CSV file with a date in its first column, a row a month, and a column a factor.
"""

import argparse
import dataclasses
import math
from pathlib import Path

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.drawing import grid
from experiments.record import ESTIMATES, Data, Record, numbers
from experiments.recovery import against_truth, beside, held_at

Structural = tj.models.Structural
MONTH, NOISE = 1 / 12, 2e-4
TENORS = ("6M", "1Y", "2Y", "5Y", "7Y", "10Y")
BONDS = [f"zero_{tenor}" for tenor in TENORS[1:]]
PROXIES = {"two-factor": ("zero_1Y", "zero_7Y"), "two-factor-2Y-10Y": ("zero_2Y", "zero_10Y")}
RATES = ("vasicek", "essentially-affine", *PROXIES)
FIRM = ("eta", "payout", "kappa_debt", "nu", "phi", "asset_premium")
START = {"f": 0.0492, "r": 0.0516}

# The figures that the paper prints and the models do not hold.
STD_ERRORS = {
    "vasicek": [0.173, 0.0313, 0.00653],
    "two-factor": [0.1035, 0.0640, 0.00233, 0.4421],
    "two-factor-2Y-10Y": [0.1001, 0.0613, 0.00226, 0.4688],
}
J_TESTS = {"vasicek": (1.11, 0.76), "two-factor": (6.47, 0.26), "two-factor-2Y-10Y": (5.87, 0.32)}
FIRMS = pd.DataFrame(
    [
        [10, 0.212, 0.268, -0.252, 0.98, 5, 14, 40.89, 45.80],
        [10, 0.535, 0.318, -0.214, 20.03, 135, 169, 245.79, 257.89],
        [4, 0.212, 0.300, -0.226, 0.22, 8, 9, 14.35, 14.96],
        [4, 0.535, 0.294, -0.233, 8.42, 175, 190, 226.64, 230.23],
    ],
    ["Aa-10Y", "Ba-10Y", "Aa-4Y", "Ba-4Y"],
    ["years", "leverage", "volatility", "correlation", "pd", *RATES],
)


def par_yields(page: Record) -> tuple[tj.Panel, Data]:
    if (real := quotes.treasuries("1976-09", "1997-12", TENORS)) is None:
        panel = tj.simulate(Structural.published("two-factor"), [f"par_{t}" for t in TENORS], 256, noise=5e-4, dt=MONTH)
        return panel, page.source("simulated yields", "simulated", "SIMULATED from the paper's two-factor model.")
    about = (
        "H.15 constant maturities at month ends, September 1976 to December 1997. The short rate is the six-month "
        "yield. That series starts in September 1981, and before it the one-year yield stands in."
    )
    frame = real.resample("month").to_frame()
    panel = tj.Panel.from_frame(frame.fillna({"par_6M": frame.par_1Y}), units="decimal")
    return panel, page.source("Treasuries", "same", about)


def with_paper(name: str, model: tj.Model, names: list[str]) -> pd.DataFrame:
    theirs, ours = Structural.published(name).to_parameters(), model.to_parameters()
    return pd.DataFrame({"paper": pd.Series(theirs)[names], "ours": pd.Series(ours)[names]})


def papers_route(
    page: Record, zeros: tj.Panel, chosen: tuple[str, ...], data: Data
) -> tuple[dict[str, tj.Model], pd.DataFrame]:
    """Tables 1 to 3. Returns the rate models, and the proxies by date."""
    frame = zeros.to_frame()
    r, instruments = frame.zero_6M.rename("r"), frame[["zero_6M", "zero_7Y"]]
    first = tj.analysis.gmm(Structural(rates="vasicek"), r, instruments, dt=MONTH)
    speed, laws, models, proxies = float(first.model.kappa_r), {"vasicek": first}, {}, pd.DataFrame()
    errors = {}
    for name in chosen:
        if name in PROXIES:
            proxies[name] = f = tj.analysis.yield_proxy(zeros, *PROXIES[name], speed=speed)
            factors = pd.concat([f, r], axis=1)
            laws[name] = tj.analysis.gmm(Structural(), factors, instruments, given=first, dt=MONTH)
            model = dataclasses.replace(laws[name].model, rho=f.diff().corr(r.diff()))
            found = tj.analysis.fit_prices_of_risk(model, zeros.select(instruments=BONDS), factors)
        else:
            model = Structural(rates=name, **first.parameters.estimate)
            found = tj.analysis.fit_prices_of_risk(model, zeros.select(instruments="zero_5Y"), r)
        models[name], errors[name] = found

    tables = {
        name: with_paper(name, law.model, list(law.parameters.index)).assign(
            paper_std_error=STD_ERRORS[name], our_std_error=law.parameters.std_error
        )
        for name, law in laws.items()
    }
    page.table("tables_1_2", "Tables 1 and 2: the physical law by GMM", pd.concat(tables))
    short, second = tables["vasicek"], tables["two-factor"]
    gaps = ((short.ours - short.paper) / short.paper_std_error).abs().max()
    page.compare(
        "Table 1", "κ_r, θ_r, σ_r", short.paper, short.ours, data, f"Within {gaps:.1f} of its standard errors."
    )
    page.compare("Table 2", "σ_f", second.paper.sigma_f, second.ours.sigma_f, data)
    note = (
        f"It does not say how it shifts f. Our standard errors of κ_f and ρ are "
        f"{numbers(second.our_std_error[['kappa_f', 'rho']], 2)}, so the correlation of the changes stands in for ρ."
    )
    page.compare("Table 2", "κ_f, θ_f, ρ", second.paper.drop("sigma_f"), second.ours.drop("sigma_f"), data, note)
    tests = {name: [*J_TESTS[name], law.j_statistic, law.p_value] for name, law in laws.items()}
    page.table("j_tests", "Their J tests", pd.DataFrame(tests, ["paper J", "paper p", "our J", "our p"]).T)
    prices = {name: [key for key in Structural.estimates[name][1] if key.startswith("lambda")] for name in models}
    tables = {name: with_paper(name, model, prices[name]) for name, model in models.items()}
    page.table("table_3", "Section 6.1.3 and Table 3: prices of risk by least squares", pd.concat(tables))
    page.table("price_errors", "Root mean squared error per 100 of par", 100 * pd.Series(errors))
    page.compare("Table 3", "the four prices of risk", tables["two-factor"].paper, tables["two-factor"].ours, data)
    return models, proxies


def mean_curves(page: Record, zeros: tj.Panel, models: dict[str, tj.Model], data: Data) -> None:
    curves = {"sample mean": zeros.to_frame()[BONDS].mean().to_numpy()}
    for name, model in models.items():
        for source, one in (("paper", Structural.published(name)), ("ours", model)):
            curves[f"{source}, {name}"] = np.asarray(tj.price(one, BONDS, one.typical_state()))
    table = 100 * pd.DataFrame(curves, BONDS).T
    page.table("curves", "Zero yields at each model's long-run mean, in percent", table)
    theirs, ours = (table.zero_10Y[[f"{source}, {name}" for name in RATES[::2]]] for source in ("paper", "ours"))
    note = f"The sample's mean is {table.zero_10Y['sample mean']:.1f}, so its prices of risk do not fit these yields."
    page.compare("Table 3", "long-run 10Y yield with Vasicek and two-factor rates, %", theirs, ours, data, note)


def by_filter(page: Record, zeros: tj.Panel, models: dict[str, tj.Model]) -> dict[str, tj.Fit]:
    fits = {name: page.fit(f"{name} rates", Structural(rates=name), zeros, dt=MONTH) for name in RATES[:3]}
    tables = {
        name: fit.parameters[["estimate", "std_error"]].assign(two_step=pd.Series(models[name].to_parameters()))
        for name, fit in fits.items()
    }
    page.table("filter", "The same models by the Kalman filter, whose f has other units", pd.concat(tables))
    return fits


def risk(model: tj.Model, group: str, f: float = START["f"], **options: object) -> pd.Series:
    factors = START | {"f": f, "log_leverage": math.log(FIRMS.leverage[group])}
    state = [factors[name] for name in model.factor_names()]
    return tj.analysis.default_risk(model, float(FIRMS.years[group]), state, **options).iloc[0]


def firms(page: Record) -> None:
    """Tables 4 and 5."""
    moves, debts = {}, {}
    for group, row in FIRMS.iterrows():
        model = Structural.published(f"vasicek/{group}")
        # The law of the short rate and the log asset value, whose covariance does not depend on the drifts.
        law = tj.Dynamics([[model.kappa_r, 0], [-1, 0]], [0, 0], [[0, model.sigma_r, 0], model.eta])
        (rate, both), (_, assets) = np.asarray(tj.step_moments(law, np.array([MONTH])).covariance[0])
        moves[group] = [row.volatility, math.sqrt(assets / MONTH), row.correlation, both / math.sqrt(rate * assets)]
        debts[group] = {"paper pd": row.pd, "continuous pd": 100 * risk(model, group).pd}
        debts[group]["long-run leverage"] = float(tj.analysis.long_run_leverage(model))
        if page.quick:
            continue
        checked = risk(model, group, method="discrete", paths=100_000)
        targets = {f"pd_{row.years:g}Y": row.pd / 100, "long_run_leverage": 0.38}
        ours = tj.analysis.calibrate(model, targets, [START["r"], math.log(row.leverage)], free=["kappa_debt", "nu"])
        debts[group] |= {
            "pd, 120 checks a year": 100 * checked.pd,
            "its std error with 10,000 paths": 100 * checked.pd_error * math.sqrt(10),
            **{f"paper {name}": float(getattr(model, name)) for name in ("kappa_debt", "nu")},
            **{f"calibrated {name}": float(getattr(ours, name)) for name in ("kappa_debt", "nu")},
        }
    index = ["paper volatility", "our volatility", "paper correlation", "our correlation"]
    page.table("table_4", "Table 4: monthly asset returns", pd.DataFrame(moves, index))
    theirs, ours = np.array(list(moves.values()))[:, ::2], np.array(list(moves.values()))[:, 1::2]
    page.compare("Table 4", "each firm's volatility, and correlation with rates", theirs, ours, ESTIMATES)
    table = pd.DataFrame(debts)
    page.table("table_5", "Table 5: default probabilities in percent, and the debt's law", table)
    page.compare("Table 5", "long-run leverage", [0.38] * 4, table.loc["long-run leverage"], ESTIMATES)
    if not page.quick:
        ours, error = table.loc["pd, 120 checks a year"], table.loc["its std error with 10,000 paths"]
        gap = ((ours - FIRMS.pd) / error).abs().max()
        note = (
            f"Within {gap:.1f} standard errors of its 10,000 paths. Checked continuously they are "
            f"{numbers(table.loc['continuous pd'])}."
        )
        page.claim("Table 5", "default probabilities, 120 checks a year, %", FIRMS.pd, ours, ESTIMATES, gap < 3, note)


def spreads(page: Record, estimates: dict[tuple[str, str], tuple[tj.Model, float]], data: Data) -> None:
    """Tables 6 and 7. `estimates` has our rate models by route and name, each with its f on the last date."""
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for name in RATES:
        for group, row in FIRMS.iterrows():
            model = Structural.published(f"{name}/{group}")
            neutral = dataclasses.replace(model, debt_target="risk-neutral")
            found = {"paper's estimates": risk(model, group), "risk-neutral target": risk(neutral, group)}
            if not page.quick:
                paths = 400_000 if group == "Ba-10Y" and name in RATES[:3] else 50_000
                found["and 120 checks"] = risk(neutral, group, method="discrete", paths=paths)
            firm = {key: getattr(model, key) for key in FIRM}
            for (route, other), (rates, f) in estimates.items():
                if other == name:
                    found[route] = risk(Structural(**rates.to_parameters(), **firm), group, f)
            rows[name, group] = {"printed": row[name]} | {key: 1e4 * one.yieldspread for key, one in found.items()}
    table = pd.DataFrame(rows).T
    page.table("tables_6_7", "Tables 6 and 7: yield spreads in basis points", table)
    if page.quick:
        return
    by_group = {group: table.xs(group, level=1).loc[list(RATES[:3])] for group in FIRMS.index}
    ten = by_group["Ba-10Y"]
    smooth, physical = (numbers(ten[name]) for name in ("risk-neutral target", "paper's estimates"))
    note = (
        "With `debt_target=risk-neutral`, 120 checks a year and a loss of 0.4869. Checked continuously they are "
        f"{smooth}; with the text's physical target, {physical}."
    )
    for group in ("Ba-10Y", "Aa-10Y", "Ba-4Y", "Aa-4Y"):
        own, what = by_group[group], f"{group} spread with each rate model, bp"
        page.compare("Table 6", what, own.printed, own["and 120 checks"], ESTIMATES, note * (own is ten), least=30)
    note = "With rates that fit the yields, the three models differ by much less."
    page.compare("Table 6", "Ba-10Y on our filtered rates, bp", ten.printed, ten["our filter"], data, note)
    own = table.loc[RATES[3]]
    page.compare(
        "Table 7", "four spreads with the second proxy, bp", own.printed, own["and 120 checks"], ESTIMATES, least=30
    )


def recovery(page: Record) -> None:
    checks, fits, tenors = {}, {}, ("2Y", "5Y", "10Y")
    cases = [("vasicek", "yieldspread", group) for group in ("Ba-10Y", "Ba-4Y")]
    for key, (rates, kind, group) in enumerate(
        [*cases, ("vasicek", "cds", "Ba-4Y"), ("two-factor", "yieldspread", "Ba-10Y")]
    ):
        name, truth, names = (
            f"{rates}/{group}, {kind}",
            Structural.published(f"{rates}/{group}"),
            [f"{kind}_{t}" for t in tenors],
        )
        state = [(START | {"log_leverage": math.log(0.45)})[factor] for factor in truth.factor_names()]
        panel = tj.simulate(truth, BONDS + names, 120, key=key, noise=NOISE, dt=MONTH, state=state)
        model = Structural(rates=rates, eta=[0.0, float(truth.eta[1]), 0.25])
        given = None
        if rates == "two-factor":  # whose f must be in the truth's coordinates
            given = held_at(Structural.published(rates), panel.select(instruments=BONDS), dt=MONTH)
            panel = panel.select(instruments=names)
        fit = page.fit(name, model, panel, listed=False, given=given, dt=MONTH)
        fits[name], checks[name] = (fit, truth), against_truth(fit, truth, NOISE)
    table = beside(fits, "truth")
    page.table("recovered", "Estimates beside the truth", table)
    premium = table.loc["asset_premium"].unstack().loc[list(fits)]
    z = numbers((premium.ours - premium.truth) / premium.se, 2)
    noises = numbers([1e4 * fit.noise.iloc[0] for fit, _ in fits.values()], 2)
    note = (
        "Vasicek rates are estimated with the firm. The two-factor rates are held at the truth, as are η₂, φ, the "
        f"payout and the loss. The asset premium is off by {z} standard errors. The noise is {noises} bp, for 2."
    )
    page.recovery("a firm's ten years of monthly spreads or CDS at three maturities", checks, note)


def one_bank(page: Record) -> None:
    if (curve := quotes.banks("2008", "2015", ["3Y", "5Y", "10Y"], ["CITI"])) is None:
        page.absent("A bank", "its CDS curve", "TERMJAX_DATA is not set.")
        return
    data = page.source(
        "Citigroup", "other", "Its CDS at 3, 5 and 10 years, and Treasuries, at month ends, 2008 to 2015."
    )
    panel = quotes.joined(quotes.treasuries("2008", "2015", TENORS[1:]), curve).resample("month")
    yields = panel.select(instruments=[name for name in panel.names if name not in curve.names])
    first = page.fit(
        "rates beside the bank", Structural(rates="essentially-affine"), yields, dt=MONTH, initial="stationary"
    )
    model = Structural(rates="essentially-affine")
    fit = page.fit("the bank", model, panel.select(instruments=curve.names), given=first, dt=MONTH, fix={"loss": 0.6})
    page.table("bank", "The bank's estimates", fit.parameters)
    page.table("bank_errors", "Its pricing errors", fit.errors)
    panels = {
        name: 1e4 * pd.DataFrame({"quote": fit.panel.to_frame()[name], "fit": fit.fitted[name]}) for name in curve.names
    }
    leverage = 100 * np.exp(fit.states.log_leverage)
    page.figure(
        "bank", "The bank's CDS, and the leverage that they imply", grid(panels | {"leverage": leverage}, "bp, or %")
    )
    note = (
        f"Asset volatility {100 * fit.model.eta[2]:.0f}%, and leverage from {leverage.min():.0f}% to "
        f"{leverage.max():.0f}%, at its highest in {leverage.idxmax():%Y-%m}. They describe a distance to default, "
        "and not the bank's balance sheet."
    )
    page.row("A bank", "explained at each maturity, %", "", fit.errors.explained, data, "no test", note)


def correlations(page: Record, zeros: tj.Panel, proxies: pd.DataFrame, path: Path | None, data: Data) -> None:
    frame = zeros.to_frame()
    table = proxies.assign(slope=frame.zero_10Y - frame.zero_2Y).resample("ME").last()
    if path is None:
        why = "Two come from vendors' bond data. Pass those that you have with `--factors FILE`."
        page.absent("Table 8", "correlations with six equity and bond factors", why)
    else:
        try:
            given = pd.read_csv(path, index_col=0, dtype={0: str}).apply(pd.to_numeric)
            months = given.index.astype(str).str.strip().str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
            given.index = pd.to_datetime(months, format="ISO8601")
        except (OSError, ValueError) as error:
            raise SystemExit(f"{path} needs ISO dates or YYYYMM first, and then numbers: {error}") from None
        table = pd.concat([given.resample("ME").last(), table], axis=1, join="inner").dropna()
        if len(table) < 12:
            raise SystemExit(f"{path} shares only {len(table)} whole months with the yields.")
    span = f"{table.index[0]:%Y-%m} to {table.index[-1]:%Y-%m}"
    page.table("table_8", f"Table 8: correlations, {span}", table.corr())
    page.compare("Table 8", "correlation of the two proxies", 0.98, table[list(PROXIES)].corr().iloc[0, 1], data)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--factors", type=Path)
    own, rest = parser.parse_known_args(argv)
    page = Record("simon_2005", __doc__, rest)
    yields, data = par_yields(page)
    zeros = tj.analysis.par_to_zero(yields)
    models, proxies = papers_route(page, zeros, tuple(PROXIES) if page.quick else RATES, data)
    correlations(page, zeros, proxies, own.factors, data)
    last = proxies.iloc[-1]
    estimates = {("our two steps", name): (model, last.get(name, math.nan)) for name, model in models.items()}
    if not page.quick:
        mean_curves(page, zeros, models, data)
        for name, fit in by_filter(page, zeros, models).items():
            estimates["our filter", name] = fit.model, fit.states.iloc[-1].get("f", math.nan)
    firms(page)
    spreads(page, estimates, data)
    if not page.quick:
        one_bank(page)
        recovery(page)
    page.close()


if __name__ == "__main__":
    main()
