"""Term premia: published answers, revisions, forecasts, other countries and the bands' coverage."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.common import Page, data_file
from termjax.analysis import three_step
from termjax.reporting.premia_page import picture

YIELDS = [f"zero_{tenor}" for tenor in ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y")]
SURVEYS = ["expected3M_6M", "expected3M_1Y", "average3M_10Y"]
MONTHS = [f"zero_{month}M" for month in range(1, 121)]
CUTS = ("2003", "2007", "2012", "2016", "2020")
#: Joslin, Singleton and Zhu (2011), Table 2: the monthly risk-neutral roots less one, by what is priced exactly.
TABLE_2 = {
    False: (-0.00245, -0.0472, -0.0739),
    True: (-0.00240, -0.0481, -0.0713),
    ("6M", "2Y", "10Y"): (-0.00196, -0.0404, -0.0897),
}
#: Each way to estimate: its method, and whether it has the surveys.
WAYS = {
    "with surveys": ("likelihood", True),
    "yields alone": ("likelihood", False),
    "bias-corrected": ("bias-corrected", False),
    "regression": ("regression", False),
}
TRUTH = tj.models.JSZ.published("treasuries")
NO_FLOOR = {"shadow": False}  # so that one model serves every sample
FORECAST, AHEAD = ("zero_3M", "zero_2Y", "zero_10Y"), (3, 12)


def published(name: str, column: str) -> pd.Series:
    return pd.read_csv(data_file(f"published/{name}.csv"), index_col=0, parse_dates=True)[column].to_period("M") / 100


def gap(ours: pd.Series, theirs: pd.Series) -> dict[str, float]:
    """Over the months that both have."""
    ours, theirs = ours.to_period("M").align(theirs, join="inner")
    return {"rms_bp": 1e4 * ((ours - theirs) ** 2).mean() ** 0.5, "correlation": ours.corr(theirs)}


def treasuries() -> tj.Panel:
    """Zero yields for every month of maturity, and the surveys."""
    files = [data_file("gsw_parameters_monthly.csv"), data_file("spf_rates.csv")]
    return tj.read_panel(files, units="percent", instruments=MONTHS + SURVEYS)


def estimated(panel: tj.Panel, way: str, **options: object) -> tj.Premia:
    method, surveyed = WAYS[way]
    names = [name for name in panel.names if surveyed or name not in SURVEYS]
    return tj.premia(panel.select(instruments=names), method=method, tenors="10Y", **options)


def against_the_papers(page: Page) -> None:
    panel, rows = quotes.tidy("ust_zero_monthly_1990_2007.csv"), {}
    for exact, printed in TABLE_2.items():
        fit = tj.fit(tj.models.JSZ(exact=exact), panel, dt=1 / 12)
        roots = np.expm1(-np.asarray(fit.model.kappa_q) / 12)
        largest = [np.exp(-np.linalg.eigvals(one.model.kappa).real.min() / 12) for one in (fit, fit.bias_corrected())]
        rows[str(exact)] = [*roots, 100 * np.abs(roots / printed - 1).max(), *largest]
    columns = ["root 1", "root 2", "root 3", "worst gap, %", "largest physical root", "corrected"]
    title = "Joslin, Singleton and Zhu's Table 2, by `exact`; and Bauer, Rudebusch and Wu's correction"
    page.table("table_2", title, pd.DataFrame.from_dict(rows, "index", columns=columns))

    model = tj.models.JSZ(shadow=True, repeated=True, lower_bound=0.0025)
    fit = tj.fit(model, quotes.tidy("ust_forwards_1990_2013.csv"), dt=1 / 12, filter="extended")
    found = gap(tj.analysis.shadow_rate(fit)["mean"]["2009":"2013"], published("wu_xia", "shadow_rate"))
    found |= dict(zip(("root 1", "root 2"), np.exp(-np.asarray(fit.model.kappa_q) / 12), strict=True))
    page.table(
        "wu_xia", "Wu and Xia's shadow rate, 2009 to 2013", pd.Series(found | {"noise_bp": 1e4 * fit.noise.iloc[0]})
    )


def against_the_fed(page: Page, panel: tj.Panel) -> None:
    theirs, rows = published("kim_wright", "premium_10Y"), {}
    windows = [("1990", None), ("1961", None), ("1990", "2007"), ("1995", "2019"), ("2000", None), ("2009", None)]
    for first, last in windows[: 1 if page.quick else None]:
        result = estimated(panel.select(first, last), "with surveys")
        rows[f"Kim-Wright, with surveys, {first} to {last or 'the end'}"] = gap(result.table.premium_10Y, theirs)
        if (first, last) == windows[0]:
            page.figure("premia", "The ten-year yield, split", picture(result.table, ["10Y"]))
    for name, own in {"every month's yield": panel, "12 yields": quotes.tidy("ust_zero_monthly_1961_2025.csv")}.items():
        ours = estimated(own, "regression").table.premium_10Y
        rows[f"New York Fed, regression on {name}"] = gap(ours, published("acm", "premium_10Y"))
    page.table("published", "Ten-year premia beside the Federal Reserve's", pd.DataFrame(rows).T)


def _regression_errors(panel: tj.Panel, ends: list[str]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each origin and horizon: the horizon, and the errors of the regression and of the random walk."""
    yields = panel.select(instruments=MONTHS).values
    columns = [round(12 * tj.Instrument.parse(name).years) - 1 for name in FORECAST]
    rows = [len(panel.select(end=end)) for end in ends]
    for count, later in zip(rows, [*rows[1:], len(panel)], strict=True):
        found = three_step.estimate(yields[:count], np.arange(count - 1), 5)
        loadings = found.loadings(found.physical - found.risk)[columns]
        for origin, ahead in ((t, h) for t in range(count - 1, later - 1) for h in AHEAD if t + h < len(panel)):
            state = np.linalg.matrix_power(found.phi, ahead) @ found.factors(yields[origin])
            actual = yields[origin + ahead, columns]
            yield ahead, actual - loadings @ [1, *state], actual - yields[origin, columns]


def forecasts(panel: tj.Panel, way: str, ends: list[str]) -> dict[str, float]:
    """Root mean square errors over the random walk's. Each estimate serves until the next."""
    if way == "regression":
        ahead, ours, walk = map(np.array, zip(*_regression_errors(panel, ends), strict=True))
        ours, walk = (pd.DataFrame(part**2, columns=FORECAST).groupby(ahead).sum() for part in (ours, walk))
        ratios = ((ours / walk) ** 0.5).reindex(AHEAD)
        return {f"{name}, {h} months": ratios[name][h] for h in AHEAD for name in FORECAST}
    fits = [estimated(panel.select(end=end), way, settings=NO_FLOOR).fit for end in ends]
    table = tj.analysis.out_of_sample(fits, panel.select(instruments=fits[0].panel.names), AHEAD)
    return {f"{name}, {h} months": table.ratio[h, name] for h in AHEAD for name in FORECAST}


def methods(page: Page, panel: tj.Panel) -> None:
    rows, errors = {}, {}
    cuts, ends = (["2024"], ["2024"]) if page.quick else (CUTS, [str(year) for year in range(2003, 2025, 2)])
    for way in ["with surveys", "regression"] if page.quick else WAYS:
        whole = estimated(panel, way).table
        final = whole.premium_10Y.to_period("M")
        earlier = {cut: estimated(panel.select(end=cut), way).table.premium_10Y for cut in cuts}
        revised = {cut: gap(premium, final)["rms_bp"] for cut, premium in earlier.items()}
        rows[way] = revised | {"mean": np.mean(list(revised.values()))}
        rows[way]["band"] = 1e4 * (whole.upper_10Y - whole.premium_10Y).mean()
        for name in ("kim_wright", "acm"):
            rows[way][name] = gap(whole.premium_10Y, published(name, "premium_10Y"))["rms_bp"]
        errors[way] = forecasts(panel, way, ends)
    title = "From 1990, in bp: revisions by the year of the cut; half the band; and the gaps to the published series"
    page.table("methods", title, pd.DataFrame(rows).T)
    page.table("forecasts", f"Forecast errors over the random walk's, from {ends[0]}", pd.DataFrame(errors))


def abroad(page: Page) -> None:
    japan, rows = tj.read_panel(data_file("raw/japan_mof_yields.csv")), {}
    panels = {
        "Australia": tj.read_panel(data_file("raw/rba_f17hist.xlsx"), sheet="Yields"),
        "Canada": quotes.tidy("cad_zero_monthly.csv"),
        "Canada, benchmark bonds": tj.read_panel(data_file("raw/boc_valet_bond_yields.csv")),
        "euro area": tj.read_panel(data_file("raw/ecb_aaa_spot.xlsx")),
        "euro swaps": quotes.tidy("eur_swaps_monthly.csv"),
        "Japan": japan,
        "Japan from 1995": japan.select("1995"),
        "New Zealand": quotes.tidy("nzd_par_monthly.csv"),
        "Russia": quotes.tidy("published/rub_zero.csv"),
        "South Africa": quotes.tidy("zar_zero_monthly.csv"),
    }
    for name, panel in panels.items():
        result = tj.premia(panel, tenors="10Y")
        table, bound = 100 * result.table, result.fit.panel.lower_bound
        rows[name] = table.premium_10Y.agg(["min", "mean", "max"]).to_dict() | {
            "last": table.premium_10Y.iloc[-1],
            "band": (table.upper_10Y - table.premium_10Y).mean(),
            "last expected": table.expectations_10Y.iloc[-1],
            "floor": np.nan if bound is None else 100 * bound[-1],
            "years": f"{table.index[0]:%Y} to {table.index[-1]:%Y}",
            "checks": " ".join(result.checks),
        }
        page.figure(name.replace(" ", "_").replace(",", ""), name, picture(result.table, ["10Y"]))
    page.table("abroad", "Ten-year premia elsewhere, in percent", pd.DataFrame.from_dict(rows, "index"))


def by_day(page: Page) -> None:
    panel, rows = tj.read_panel(data_file("raw/treasury_par_1990_2021.csv")), {}
    for persistence in ("common", 0):
        fit = tj.premia(panel, tenors="10Y", persistence=persistence).fit
        ours, quoted = (table.par_10Y.diff().dropna() for table in (fit.fitted, fit.panel.to_frame()))
        rows[persistence] = {"slope": ours.cov(quoted) / quoted.var(), "2009-03-18, bp": 1e4 * ours["2009-03-18"]}
    page.table("by_day", "Daily changes of the fitted ten-year yield, on the quoted ones", pd.DataFrame(rows).T)


def drawn_like(fit: tj.Fit, seed: int) -> tuple[tj.Panel, pd.DataFrame]:
    """With the fit's dates, gaps and errors; and the true factors."""
    errors, real = {"noise": fit.noise, "persistence": fit.persistence}, fit.panel
    panel, states = tj.simulate(
        fit.model, real.instruments, real.dates, key=seed, dt="calendar", return_states=True, **errors
    )
    return panel.with_values(np.where(np.isnan(real.values), np.nan, panel.values)), states


def own_coverage(page: Page, panel: tj.Panel) -> None:
    fit, rows = estimated(panel, "with surveys").fit, []
    for seed in range(1 if page.quick else 100):
        drawn, states = drawn_like(fit, seed)
        true = np.subtract(*np.asarray(tj.price(fit.model, ["zero_10Y", "average1D_10Y"], states)).T)
        found = tj.premia(drawn, tenors="10Y")
        inside = (found.table.lower_10Y <= true) & (true <= found.table.upper_10Y)
        rows.append({"has a floor": found.fit.panel.lower_bound is not None, "coverage, %": 100 * inside.mean()})
    table = pd.DataFrame(rows).pivot_table("coverage, %", "has a floor", aggfunc=["count", "mean"], margins=True)
    page.table("own_coverage", "90% bands on panels simulated from the fit with surveys", table)


def simulated(seed: int) -> tuple[tj.Panel, np.ndarray]:
    """Thirty years of monthly yields, quarterly forecasts and yearly long ones; and the true ten-year premium."""
    noise = [5e-4] * 7 + [2e-3, 3e-3, 3.5e-3]
    dates = pd.date_range("1990", periods=360, freq="ME")
    panel, states = tj.simulate(
        TRUTH, YIELDS + SURVEYS, dates, key=seed, noise=noise, dt="calendar", return_states=True
    )
    every = np.array([1] * 7 + [3, 3, 12])
    zero, expected = np.asarray(tj.price(TRUTH, ["zero_10Y", "average1D_10Y"], states)).T
    return panel.with_values(np.where(np.arange(360)[:, None] % every, np.nan, panel.values)), zero - expected


def convexity(model: tj.Model) -> float:
    """What the variance of ten years' short rates takes from a yield, under the physical law."""
    joined = model.physical().with_integrals(model.short_rate().linear[None])
    return float(tj.step_moments(joined, np.array([10.0])).covariance[0, -1, -1]) / 20


def coverage(page: Page) -> None:
    rows: dict[str, list[Any]] = {way: [] for way in (["with surveys"] if page.quick else WAYS)}
    for seed in range(1 if page.quick else 40):
        panel, premium = simulated(seed)
        for way, found in rows.items():
            table = estimated(panel, way, settings=None if way == "regression" else NO_FLOOR).table
            true = premium + convexity(TRUTH) * (way == "regression")
            inside = (table.lower_10Y <= true) & (true <= table.upper_10Y)
            found.append([100 * inside.mean(), 1e8 * np.mean((table.premium_10Y - true) ** 2)])
    means = pd.DataFrame({way: np.mean(found, axis=0) for way, found in rows.items()}, ["coverage, %", "rms_bp"]).T
    page.table("coverage", "90% bands on simulated panels", means.assign(rms_bp=means.rms_bp**0.5))


def main(argv: list[str] | None = None) -> None:
    page = Page("premia", __doc__, argv)
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        if data_file("") is None:
            page.say("TERMJAX_DATA is not set, so there are only simulated panels.")
        else:
            panel = treasuries()
            against_the_fed(page, panel)
            methods(page, panel.select("1990"))
            own_coverage(page, panel.select("1990"))
            if not page.quick:
                against_the_papers(page)
                by_day(page)
                abroad(page)
        if data_file("") is None or not page.quick:
            coverage(page)


if __name__ == "__main__":
    main()
