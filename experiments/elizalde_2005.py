"""Elizalde (2005), "Do we need to worry about credit risk correlation?"."""

import shutil

import numpy as np
import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.common import data_file
from experiments.drawing import grid
from experiments.record import Data, Record, numbers

Model = tj.models.CommonFactors
TENORS = ("3M", "6M", "1Y", "3Y", "5Y", "20Y")
ZEROS = [f"zero_{tenor}" for tenor in TENORS]
FIRST, LAST = "2001-07-25", "2003-11-20"
TABLE_2 = {
    "paper mean": [2.22, -1.79, -1.18, 1.08, -0.32, -0.12],
    "paper absolute": [4.26, 2.53, 3.79, 5.91, 3.67, 8.02],
}
FIRST_STATE = {"level": -0.14, "slope": 0.175, "common": 0.75, "film": -0.17, "cable": -0.12}
SECTORS = {"DISNEY": "film", "WARNER": "film", "CSC": "cable", "COMCAST": "cable"}
MADE_UP_OWN = {"kappa": 1.0, "theta": 0.0, "sigma": 0.004, "xi": 0.0, "gamma": -200.0}
# Model-labelled, from the tickers.
CDS_SECTORS = {
    "finance": "AIG ALL MET SPG",
    "energy": "APC DVN HAL RIG VLO",
    "health": "AMG BAX BMY BSX CAH MCK",
    "food": "CPB GIS HNZ TSN",
    "retail": "AZO CVS GPS HD KR LOW SWY TGT WMT",
    "technology": "ARW AVT HWP IBM MOT XRX",
    "transport": "CSX LUV NSC RYD UNP",
}
REGIONS = {
    "America": "BRAZIL CHILE COLOMBIA MEXICO",
    "Asia": "CHINA KOREA MALAYSIA PHILIPPINES THAILAND",
    "Europe": "BULGARIA CROATIA POLAND RUSSIA TURKEY",
}


def values_of(model: tj.Model) -> pd.DataFrame:
    return pd.DataFrame(model.to_parameters()["factors"]).set_index("name")


def loadings_of(model: tj.Model) -> pd.DataFrame:
    return pd.DataFrame(model.to_parameters()["loadings"]).T


def with_speed(model: tj.Model) -> pd.DataFrame:
    return values_of(model).assign(speed_q=lambda table: table.kappa + table.gamma * table.sigma)


def rate_stage(page: Record, dates: pd.DatetimeIndex) -> None:
    paper, real = Model.published("rates"), None if page.quick else quotes.treasuries(FIRST, LAST, TENORS)
    if real is None:
        data = page.source("simulated yields", "simulated", "SIMULATED from Table 1.")
        panel = tj.simulate(paper, ZEROS, dates, noise=7e-4, state=[FIRST_STATE["level"], FIRST_STATE["slope"]])
    else:
        about = "The Federal Reserve's constant-maturity yields in the paper's window, taken as zero yields."
        data, panel = page.source("Treasuries", "same", about), tj.Panel(real.dates, tuple(ZEROS), real.values)
    fit = page.fit("rates", Model(), panel)
    both = {"paper": with_speed(paper), "ours": with_speed(fit.model)}
    page.table("table_1", "Table 1: the rate factors, of whose thetas only the sum is identified", pd.concat(both))
    page.compare("Table 1", "σ and κ + γσ of each factor", *(one[["sigma", "speed_q"]] for one in both.values()), data)
    gain = fit.loglik - float(tj.loglik(paper, panel, noise=7e-4))
    note = f"Two years hardly determine them. Our log-likelihood is {gain:.1f} above that of its estimates."
    page.compare("Table 1", "physical speeds", both["paper"].kappa, both["ours"].kappa, data, note)
    errors = 1e4 * (fit.panel.to_frame() - fit.fitted)
    table = pd.DataFrame({"mean": errors.mean(), "absolute": errors.abs().mean()}).assign(**TABLE_2)
    page.table("table_2", "Table 2: pricing errors in bp", table)
    page.compare("Table 2", "mean absolute errors, bp", table["paper absolute"], table.absolute, data)


def made_up_terms(firms: list[str], three: int) -> pd.DataFrame:
    """Two bonds a firm, and a third for the first `three`. Nothing here is from the paper but the ratings."""
    rng = np.random.default_rng(0)
    spans = [(firm, span) for i, firm in enumerate(firms) for span in [(5, 7), (10, 13), (8, 9)][: 2 + (i < three)]]
    rows = [
        {
            "bond": f"SIMULATED{number}",
            "issuer": firm,
            "coupon": rng.integers(24, 33) / 4,
            "maturity": f"{2000 + rng.integers(*span, endpoint=True)}-{rng.integers(1, 13):02}-15",
            "issued": f"{rng.integers(1994, 2001)}-01-15",
            "amount": 1e8 * rng.integers(4, 20),
            "rating": {"OWENS": "B", "CSC": "BB"}.get(firm, "BBB"),
            "sector": SECTORS.get(firm),
        }
        for number, (firm, span) in enumerate(spans)
    ]
    return pd.DataFrame(rows)


def simulated_market(page: Record, dates: pd.DatetimeIndex) -> tuple[tj.Model, pd.DataFrame]:
    """The true model and factors. The quotes and the terms go to files, as a user would have them."""
    published = Model.published("sectors").to_parameters()
    firms = list(SECTORS if page.quick else published["loadings"])
    # The railroad factor is so explosive under the risk-neutral measure that yields overflow within four years.
    factors = [one for one in published["factors"] if one["name"] != "railroad"]
    loadings = {f: {k: v for k, v in published["loadings"][f].items() if k != "railroad"} for f in firms}
    truth = Model(
        factors=factors + [{"name": f"own_{firm}", **MADE_UP_OWN} for firm in firms],
        loadings={firm: row | {f"own_{firm}": 1.0} for firm, row in loadings.items()},
    )
    terms = made_up_terms(firms, 0 if page.quick else 5)
    bonds = [tj.Bond(t.bond, t.coupon / 100, t.maturity, issuer=t.issuer, issued=t.issued) for t in terms.itertuples()]
    state = [FIRST_STATE.get(name, 0.0) for name in truth.factor_names()]
    noise = [7e-4] * len(ZEROS) + [3e-3] * len(bonds)
    panel, states = tj.simulate(truth, [*ZEROS, *bonds], dates, noise=noise, state=state, return_states=True)
    levels = 100 * panel.to_frame()
    prices = levels.drop(columns=ZEROS).set_axis(terms.bond, axis=1).stack().to_frame("clean_price")
    half = prices.clean_price * np.random.default_rng(1).uniform(0.001, 0.003, len(prices))
    prices.assign(bid=prices.clean_price - half, ask=prices.clean_price + half).to_csv(
        page.folder / "simulated_prices.csv"
    )
    levels[ZEROS].to_csv(page.folder / "simulated_yields.csv")
    terms.to_csv(page.folder / "simulated_terms.csv", index=False)
    return truth, states


def in_stages(page: Record, name: str, model: tj.Model, panel: tj.Panel, **options: object) -> tj.Batch:
    """Fit the stages, and write their tables."""
    if not page.resume:
        shutil.rmtree(page.folder / name, ignore_errors=True)
    fits = tj.fit_stages(model, panel, out=page.folder / name, **options)
    page.batch(name, pd.read_csv(page.folder / name / "summary.csv", index_col=0))
    page.table(f"{name}_table_5", f"{name}, as Table 5: average spreads by factor", tj.analysis.spread_shares(fits))
    page.table(f"{name}_table_8", f"{name}, as Table 8: mean absolute errors", tj.analysis.stage_errors(fits))
    page.table(f"{name}_table_9", f"{name}, as Table 9: percent explained", tj.analysis.fraction_explained(fits))
    return fits


def bond_stages(page: Record, dates: pd.DatetimeIndex) -> None:
    about = (
        "Weekly prices SIMULATED from Tables 1, 3, 4, 6 and 7, without the railroad factor. The terms, noise, bid-ask "
        "spreads, own factors and first state are made up, since the paper does not give them."
    )
    data, (truth, states) = page.source("simulated bonds", "simulated", about), simulated_market(page, dates)
    terms, prices = page.folder / "simulated_terms.csv", page.folder / "simulated_prices.csv"
    panel = tj.read_panel([page.folder / "simulated_yields.csv", prices], terms=terms, units="percent")
    # A spread has no constant, so the split of the thetas' sum matters. This is the one that was simulated.
    held = {"factors.slope.theta": values_of(truth).theta["slope"]}
    fits = in_stages(page, "simulated", Model(), panel, sectors=terms, fix=held, joint=not page.quick)
    both = {"true": loadings_of(truth)[["level", "slope", "common"]], "staged": loadings_of(fits["common"].model)}
    both |= {} if page.quick else {"joint": loadings_of(fits["joint"].model)[["level", "slope", "common"]]}
    page.table("simulated_table_4", "simulated, as Table 4: loadings", pd.concat(both, axis=1))

    sides = pd.read_csv(prices).merge(pd.read_csv(terms), on="bond").eval("width = (ask - bid) / clean_price")
    widths = sides.groupby("issuer", sort=False).agg({"width": "mean", "rating": "first"})
    page.table("simulated_table_14", "simulated, as Table 14: bid-ask spreads and ratings", widths)
    note = "No real quotes here have bids and asks. This tests the arithmetic."
    page.compare(
        "Table 14",
        "least and greatest bid-ask spread, %",
        [0.23, 0.58],
        100 * widths.width.agg(["min", "max"]),
        data,
        note,
    )
    regressions = tj.analysis.liquidity_regressions(fits, terms, prices)
    page.table("simulated_table_15", "simulated, as Tables 15 and 16", regressions)
    for item, target, printed in (("Table 15", "spread", 0.9486), ("Table 16", "error", 0.5978)):
        own = regressions.loc[target, "bid_ask"]
        note = f"The true slope is zero, and ours has a standard error of {numbers(own.std_error, 2)}."
        page.compare(item, f"slope of the {target} on the bid-ask spread", printed, own.estimate, data, note)

    found = tj.analysis.factor_correlations(fits, states.common.rename("true"), group="common").loc["common", "true"]
    misses = [(one.common - both["true"].common).abs().max() for one in list(both.values())[1:]]
    note = (
        f"The rate stage is estimated, with the slope factor's θ held at the truth. The largest error of a loading on "
        f"the common factor, in stages and then jointly, is {numbers(misses, 2)}."
    )
    verdict = "recovered" if found > 0.95 else "partly recovered"
    page.row("Recovery", "the common factor's correlation with the true one", "", found, data, verdict, note)


def by_member(groups: dict[str, str]) -> dict[str, str]:
    return {member: group for group, members in groups.items() for member in members.split()}


def explained(page: Record, item: str, fits: tj.Batch, printed: list[float], data: Data) -> None:
    what = "mean explained by the common stage" + ", and by all" * (len(printed) > 1)
    table = tj.analysis.fraction_explained(fits)
    page.compare(item, f"{what}, %", printed, table.mean().iloc[[0, -1][: len(printed)]], data)


def real_curves(
    page: Record, panel: tj.Panel, given: tj.Fit, sectors: dict[str, str], data: Data
) -> dict[str, pd.Series]:
    """Tables 3 to 13 for one market. Returns the two common factors."""
    name = data.label
    fits = in_stages(page, name, Model(), panel, given=given, sectors=sectors)
    single = in_stages(page, f"{name}_single", Model(single_factor=True), panel, given=given, until="common")

    kinds = {"common": (fits, 3, 4, "common"), "single": (single, 10, 11, "single-factor")}
    for kind, (batch, law, loading, published) in kinds.items():
        model = batch["common"].model
        both = {"paper": with_speed(Model.published(published)), "ours": with_speed(model)}
        page.table(f"{name}_table_{law}", f"{name}, as Table {law}: the {kind} factor", pd.concat(both))
        speeds = (one.loc["common", ["kappa", "speed_q"]] for one in both.values())
        page.compare(f"Table {law}", "the factor's physical and risk-neutral speeds", *speeds, data)
        own = loadings_of(model)
        page.table(f"{name}_table_{loading}", f"{name}, as Table {loading}: loadings", own)
        theirs, ours = (one.common.agg(["min", "max"]) for one in (loadings_of(Model.published(published)), own))
        page.claim(f"Table {loading}", "all load positively: least and greatest", theirs, ours, data, ours["min"] > 0)

    parts = 1e4 * tj.analysis.spread_shares(fits).mean()
    shared, what = parts.rates + parts.common, "the rate and common factors make most of the mean spread, bp"
    note, holds = (
        "It is instantaneous, and so extrapolated from one year.",
        abs(parts.spread - shared) < parts.spread / 2,
    )
    page.claim("Table 5", what, [206.1, 261.3], [shared, parts.spread], data, holds, note)
    models = {key.partition("/")[2]: fit.model for key, fit in fits.items() if key.startswith("sector/")}
    laws = pd.DataFrame({key: with_speed(model).iloc[-1] for key, model in models.items()}).T
    page.table(f"{name}_table_6", f"{name}, as Table 6: the sectors' factors", laws)
    page.claim(
        "Table 6",
        "sector factors revert faster than the common one: κ",
        [0.4786, 0.053, 0.4864],
        laws.kappa,
        data,
        laws.kappa.min() > values_of(fits["common"].model).kappa["common"],
    )
    own = pd.concat({key: loadings_of(model).iloc[:, -1].dropna() for key, model in models.items()})
    page.table(f"{name}_table_7", f"{name}, as Table 7: loadings on the sectors", own)
    mixed = int(((own > 0).groupby(level=0).nunique() > 1).sum())
    page.claim(
        "Table 7", "sectors whose members load with both signs", "2 of 3", f"{mixed} of {len(models)}", data, mixed
    )
    errors = tj.analysis.stage_errors(fits).drop(columns="unit").mean()
    what = "mean error with no spread, and after each stage: % of price, and our bp"
    page.claim("Table 8", what, [11.37, 2.0, 0.82, 0.77], errors, data, errors.is_monotonic_decreasing)
    explained(page, "Table 9", fits, [72.25, 84.89], data)
    ratio = tj.analysis.stage_errors(single).common.mean() / errors["common"]
    page.compare("Table 12", "error with one common factor over that with three", 2.21 / 2.0, ratio, data)
    explained(page, "Table 13", single, [68.02], data)
    own = tj.analysis.factor_correlations(fits, group="own").to_numpy()
    mean = own[np.triu_indices(len(own), 1)].mean()
    page.claim("Section 4", "own factors are nearly independent: mean correlation", 0.13, mean, data, abs(mean) < 0.25)
    shares = tj.analysis.spread_shares(fits, "quotes")
    page.table(f"{name}_shares", f"{name}: percent of the variance of changes in the fitted quotes", shares)
    return {"X3": fits["common"].states.common, "Z": single["common"].states.common}


def figures(page: Record, factors: dict[Data, dict[str, pd.Series]]) -> None:
    stocks = quotes.macro()["S&P 500"]
    paths = {data: pd.DataFrame(own) for data, own in factors.items()}
    monthly = {data: one[["Z"]].resample("MS").mean().join(stocks) for data, one in paths.items()}
    page.figure("figure_1", "Figure 1: the common factor", grid({d.label: p.X3 for d, p in paths.items()}, "level"))
    for number, title, tables in ((2, "the two common factors", paths), (3, "Z and the S&P 500", monthly)):
        scaled = {data.label: (one - one.mean()) / one.std() for data, one in tables.items()}
        page.figure(f"figure_{number}", f"Figure {number}: {title}", grid(scaled, "standard deviations"))
    for data, one in paths.items():
        peak, what = one.X3.idxmax(), "the common factor peaks with the credit cycle"
        page.claim("Figure 1", what, "2002-10", f"{peak:%Y-%m}", data, "2008-09" <= f"{peak:%Y-%m}" <= "2009-04")
        alike, against = one.X3.corr(one.Z), monthly[data].corr().iloc[0, 1]
        page.claim("Figure 2", "Z resembles X₃: correlation", 0.53, alike, data, alike > 0.4)
        note = "Monthly means, from FRED-MD, which lacks the Dow Jones."
        page.compare("Figure 3", "Z's correlation with the S&P 500", -0.76, against, data, note)


def real_credit(page: Record) -> None:
    if (banks := quotes.banks("2008", "2010", ["1Y", "3Y", "5Y", "7Y", "10Y"])) is None:
        page.absent("Tables 3 to 13; Figures 1 to 3", "the credit stages", "TERMJAX_DATA is not set.")
        return
    about = "The paper's bonds are not public. Ten banks' weekly CDS curves stand in, 2008 to 2010, by continent."
    data, sectors = page.source("banks", "other", about), dict.fromkeys(quotes.AMERICAN, "America")
    sectors |= dict.fromkeys(quotes.EUROPEAN, "Europe")
    given = page.fit("rates beside the banks", Model(), quotes.treasuries("2008-01-02", "2010", TENORS))
    factors = {data: real_curves(page, banks.resample("wednesday"), given, sectors, data)}
    data = page.source("sovereigns", "other", "Fifteen countries' monthly CDS curves, 2003 to 2010, by continent.")
    yields = quotes.treasuries("2003-02", "2010-02", TENORS).resample("month")
    given = page.fit("rates beside the sovereigns", Model(), yields, initial="stationary")
    factors[data] = real_curves(page, quotes.tidy("cds_sovereigns_2003_2010.csv"), given, by_member(REGIONS), data)
    figures(page, factors)

    about = "Weekly five-year CDS of 55 US names, 2006 to 2012, in seven model-labelled sectors."
    data, panel = page.source("US names", "other", about), quotes.tidy("cds_5y_us_names_2006_2012.csv")
    given = page.fit("rates beside the US names", Model(), quotes.treasuries("2006", "2012-04", TENORS))
    # With one maturity, the parts of the rate factors and of a common factor beside them cannot be told apart.
    options = {"given": given, "sectors": by_member(CDS_SECTORS)}
    fits = in_stages(page, "names", Model(single_factor=True), panel.resample("wednesday"), **options)
    page.table("names_shares", "names: percent of the variance of changes", tj.analysis.spread_shares(fits, "quotes"))
    explained(page, "Table 13", fits, [68.02], data)

    data = page.source("Turkish bonds", "other", "Daily prices of 19 dollar bonds of one issuer, 2016 to 2019.")
    bonds = tj.read_panel(data_file("bonds_turkey_prices_2016_2019.csv"), terms=data_file("bonds_turkey_terms.csv"))
    given = page.fit("rates beside the Turkish bonds", Model(), quotes.treasuries("2016", "2019", TENORS))
    errors = tj.analysis.stage_errors(page.fit("Turkish bonds", Model(), bonds, given=given)).iloc[0, :2].astype(float)
    what = "mean error with no spread, and after the common stage, % of price"
    page.claim("Table 8", what, [11.37, 2.0], errors, data, errors["common"] < 4)


def main(argv: list[str] | None = None) -> None:
    page = Record("elizalde_2005", __doc__, argv)
    dates = pd.date_range(FIRST, LAST, freq="W-WED")
    rate_stage(page, dates)
    bond_stages(page, dates)
    if not page.quick:
        real_credit(page)
    page.absent("Figures 4, 5", "markets and spreads", "They are reprinted from the BIS Quarterly Review.")
    page.close()


if __name__ == "__main__":
    main()
