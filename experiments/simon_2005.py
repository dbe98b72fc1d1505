"""Simon (2005), "Can interest rate dynamics save structural models?": its tables beside ours.

For Table 8, pass --factors FILE: a CSV file with a date in its first column, a row a month, and a column a factor.
"""

import argparse
import dataclasses
import math
from pathlib import Path

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

Structural = tj.models.Structural
MONTH = 1 / 12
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


def par_yields(page: Page) -> tj.Panel:
    names, path = [f"par_{tenor}" for tenor in TENORS], data_file("raw/fed_h15_treasuries.csv")
    if path is None:
        page.say("TERMJAX_DATA is not set, so the yields are SIMULATED from the paper's two-factor model.")
        return tj.simulate(Structural.published("two-factor"), names, 256, noise=5e-4, dt=MONTH)
    page.say(
        "The yields are H.15 constant maturities at month ends, September 1976 to December 1997. The short rate is the "
        "six-month yield. That series starts in September 1981, and before it the one-year yield stands in."
    )
    frame = tj.read_panel(path).select("1976-09", "1997-12", names).resample("month").to_frame()
    return tj.Panel.from_frame(frame.fillna({"par_6M": frame.par_1Y}), units="decimal")


def beside(name: str, model: tj.Model, names: list[str]) -> pd.DataFrame:
    theirs, ours = Structural.published(name).to_parameters(), model.to_parameters()
    return pd.DataFrame({"paper": pd.Series(theirs)[names], "ours": pd.Series(ours)[names]})


def papers_route(page: Page, zeros: tj.Panel, chosen: tuple[str, ...]) -> tuple[dict[str, tj.Model], pd.DataFrame]:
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
        name: beside(name, law.model, list(law.parameters.index)).assign(
            paper_std_error=STD_ERRORS[name], our_std_error=law.parameters.std_error
        )
        for name, law in laws.items()
    }
    page.table("tables_1_2", "Tables 1 and 2: the physical law by GMM", pd.concat(tables))
    page.say(
        "The paper does not say how it shifts or scales f, so theta_f and the prices of risk need not agree. Its "
        "conditions hardly determine rho, and from here on the correlation of the monthly changes stands in: "
        + ", ".join(f"{float(models[name].rho):.3f}" for name in proxies)
    )
    tests = {name: [*J_TESTS[name], law.j_statistic, law.p_value] for name, law in laws.items()}
    page.table("j_tests", "Their J tests", pd.DataFrame(tests, ["paper J", "paper p", "our J", "our p"]).T)
    prices = {name: [key for key in Structural.estimates[name][1] if key.startswith("lambda")] for name in models}
    tables = {name: beside(name, model, prices[name]) for name, model in models.items()}
    page.table("table_3", "Section 6.1.3 and Table 3: prices of risk by least squares", pd.concat(tables))
    page.table("price_errors", "Root mean squared error per 100 of par", 100 * pd.Series(errors))

    return models, proxies


def mean_curves(page: Page, zeros: tj.Panel, models: dict[str, tj.Model]) -> None:
    curves = {"sample mean": zeros.to_frame()[BONDS].mean().to_numpy()}
    for name, model in models.items():
        for source, one in (("paper", Structural.published(name)), ("ours", model)):
            curves[f"{source}, {name}"] = np.asarray(tj.price(one, BONDS, one.typical_state()))
    page.table("curves", "Zero yields at each model's long-run mean, in percent", 100 * pd.DataFrame(curves, BONDS).T)


def by_filter(page: Page, zeros: tj.Panel, models: dict[str, tj.Model]) -> dict[str, tj.Fit]:
    fits = {name: tj.fit(Structural(rates=name), zeros, dt=MONTH) for name in RATES[:3]}
    tables = {
        name: fit.parameters[["estimate", "std_error"]].assign(two_step=pd.Series(models[name].to_parameters()))
        for name, fit in fits.items()
    }
    page.table("filter", "The same models by the Kalman filter, whose f has other units", pd.concat(tables))
    page.say("; ".join(f"{name}: log-likelihood {fit.loglik:.2f}, {fit.status}" for name, fit in fits.items()))
    return fits


def risk(model: tj.Model, group: str, f: float = START["f"], **options: object) -> pd.Series:
    factors = START | {"f": f, "log_leverage": math.log(FIRMS.leverage[group])}
    state = [factors[name] for name in model.factor_names()]
    return tj.analysis.default_risk(model, float(FIRMS.years[group]), state, **options).iloc[0]


def firms(page: Page) -> None:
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
        checked = risk(model, group, method="discrete", paths=400_000)
        targets = {f"pd_{row.years:g}Y": row.pd / 100, "long_run_leverage": 0.38}
        ours = tj.analysis.calibrate(model, targets, [START["r"], math.log(row.leverage)], free=["kappa_debt", "nu"])
        debts[group] |= {
            "pd, 120 checks a year": 100 * checked.pd,
            "its std error with 10,000 paths": 100 * checked.pd_error * math.sqrt(40),
            **{f"paper {name}": float(getattr(model, name)) for name in ("kappa_debt", "nu")},
            **{f"calibrated {name}": float(getattr(ours, name)) for name in ("kappa_debt", "nu")},
        }
    index = ["paper volatility", "our volatility", "paper correlation", "our correlation"]
    page.table("table_4", "Table 4: monthly asset returns", pd.DataFrame(moves, index))
    page.table("table_5", "Table 5: default probabilities in percent, and the debt's law", pd.DataFrame(debts))


def spreads(page: Page, estimates: dict[tuple[str, str], tuple[tj.Model, float]]) -> None:
    """Tables 6 and 7. `estimates` has our rate models by route and name, each with its f on the last date."""
    table: dict[tuple[str, str], dict[str, float]] = {}
    for name in RATES:
        for group, row in FIRMS.iterrows():
            model = Structural.published(f"{name}/{group}")
            # Writing the risk-neutral mean rate for θ_r in the debt target is the same as a shift of ν.
            law = Structural.published(name).risk_neutral()
            shift = float(model.phi) * (np.linalg.solve(law.speed, law.drift)[-1] - float(model.theta_r))
            shifted = dataclasses.replace(model, nu=float(model.nu) - shift)
            found = {"paper's estimates": risk(model, group), "risk-neutral target": risk(shifted, group)}
            firm = {key: getattr(model, key) for key in FIRM}
            for (route, other), (rates, f) in estimates.items():
                if other == name:
                    found[route] = risk(Structural(**rates.to_parameters(), **firm), group, f)
            table[name, group] = {"printed": row[name]} | {key: 1e4 * one.yieldspread for key, one in found.items()}
    page.table("tables_6_7", "Tables 6 and 7: yield spreads in basis points", pd.DataFrame(table).T)
    page.say(
        "The paper's estimates give its ordering of the models, but not its levels. It states neither the loss rate, "
        "here 0.4869, nor which mean rate is in the debt target. Our rate models are taken with the paper's firms, its "
        "short rate of 5.16%, and their own f on the last date."
    )


def correlations(page: Page, zeros: tj.Panel, proxies: pd.DataFrame, path: Path | None) -> None:
    frame = zeros.to_frame()
    table = proxies.assign(slope=frame.zero_10Y - frame.zero_2Y).resample("ME").last()
    if path is None:
        page.say("Table 8 needs equity and bond factors, from --factors FILE. Here is only the slope, for its TERM.")
    else:
        try:
            given = pd.read_csv(path, index_col=0, dtype={0: str}).apply(pd.to_numeric)
            months = given.index.str.strip().str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
            given.index = pd.to_datetime(months, format="ISO8601")
        except (OSError, ValueError) as error:
            raise SystemExit(f"{path} needs ISO dates or YYYYMM first, and then numbers: {error}") from None
        table = pd.concat([given.resample("ME").last(), table], axis=1, join="inner").dropna()
        if len(table) < 12:
            raise SystemExit(f"{path} shares only {len(table)} whole months with the yields.")
    span = f"{table.index[0]:%Y-%m} to {table.index[-1]:%Y-%m}"
    page.table("table_8", f"Table 8: correlations, {span}; the paper's two proxies have 0.98", table.corr())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--factors", type=Path)
    own, rest = parser.parse_known_args(argv)
    page = Page("simon_2005", __doc__, rest)
    zeros = tj.analysis.par_to_zero(par_yields(page))
    models, proxies = papers_route(page, zeros, tuple(PROXIES) if page.quick else RATES)
    correlations(page, zeros, proxies, own.factors)
    last = proxies.iloc[-1]
    estimates = {("our two steps", name): (model, last.get(name, math.nan)) for name, model in models.items()}
    if not page.quick:
        mean_curves(page, zeros, models)
        for name, fit in by_filter(page, zeros, models).items():
            estimates["our filter", name] = fit.model, fit.states.iloc[-1].get("f", math.nan)
    firms(page)
    spreads(page, estimates)


if __name__ == "__main__":
    main()
