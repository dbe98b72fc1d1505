"""Elizalde (2005): how much of a firm's credit risk is common to all firms?

The paper's bond prices are not public. So the rate stage runs on Treasury data, the credit stages on bonds simulated
from the published estimates, and the paper's question is then put to real CDS spreads.
"""

import warnings

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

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


def values_of(model: tj.Model) -> pd.DataFrame:
    return pd.DataFrame(model.to_parameters()["factors"]).set_index("name")


def loadings_of(model: tj.Model) -> pd.DataFrame:
    return pd.DataFrame(model.to_parameters()["loadings"]).T


def treasuries(first: str, last: str) -> tj.Panel | None:
    path = data_file("raw/fed_h15_treasuries.csv")
    if path is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TermjaxWarning)  # about series that are not used here
        return tj.read_panel(path).select(first, last, [f"par_{tenor}" for tenor in TENORS])


def rate_stage(page: Page, dates: pd.DatetimeIndex) -> None:
    paper, real = Model.published("rates"), None if page.quick else treasuries(FIRST, LAST)
    if real is None:
        page.say("The yields in Tables 1 and 2 below are SIMULATED from the published estimates.")
        panel = tj.simulate(paper, ZEROS, dates, noise=7e-4, state=[FIRST_STATE["level"], FIRST_STATE["slope"]])
    else:
        page.say("The Federal Reserve's constant-maturity yields stand in for the paper's zero-coupon rates.")
        panel = tj.Panel(real.dates, tuple(ZEROS), real.values)
    fit = tj.fit(Model(), panel)
    both = pd.concat({"ours": values_of(fit.model), "paper": values_of(paper)})
    both["speed_q"] = both.kappa + both.gamma * both.sigma
    page.table("table_1", "Table 1: the rate factors, of whose thetas only the sum is identified", both)
    page.say(
        f"{fit.status}. The noise is {1e4 * fit.noise.iloc[0]:.1f} bp, against 7. The log-likelihood is "
        f"{fit.loglik:.1f}, against {float(tj.loglik(paper, panel, noise=7e-4)):.1f} at the paper's estimates."
    )
    errors = 1e4 * (fit.panel.to_frame() - fit.fitted)
    table = pd.DataFrame({"mean": errors.mean(), "absolute": errors.abs().mean()}).assign(**TABLE_2)
    page.table("table_2", "Table 2: pricing errors in bp", table)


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


def simulated_market(page: Page, dates: pd.DatetimeIndex) -> tuple[tj.Model, pd.DataFrame]:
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
    quotes = 100 * panel.to_frame()
    prices = quotes.drop(columns=ZEROS).set_axis(terms.bond, axis=1).stack().to_frame("clean_price")
    half = prices.clean_price * np.random.default_rng(1).uniform(0.001, 0.003, len(prices))
    prices.assign(bid=prices.clean_price - half, ask=prices.clean_price + half).to_csv(
        page.folder / "simulated_prices.csv"
    )
    quotes[ZEROS].to_csv(page.folder / "simulated_yields.csv")
    terms.to_csv(page.folder / "simulated_terms.csv", index=False)
    return truth, states


def report(page: Page, name: str, fits: dict) -> None:
    explained = tj.analysis.fraction_explained(fits)
    page.say(f"{name}: {fits!r}.")
    page.table(f"{name}_table_5", f"{name}, as Table 5: average spreads by factor", tj.analysis.spread_shares(fits))
    page.table(f"{name}_table_8", f"{name}, as Table 8: mean absolute errors", tj.analysis.stage_errors(fits))
    page.table(f"{name}_table_9", f"{name}, as Table 9: percent explained", explained)
    page.table(f"{name}_means", f"{name}: mean percent explained (the paper: 72, 83 and 85)", explained.mean())
    if "own" in explained:
        own = tj.analysis.factor_correlations(fits, group="own").to_numpy()
        page.say(
            f"The own factors' mean correlation is {own[np.triu_indices(len(own), 1)].mean():.2f} (the paper: 0.13)."
        )


def bond_stages(page: Page, dates: pd.DatetimeIndex) -> None:
    page.say(
        "The weekly prices below are SIMULATED from Tables 1, 3, 4, 6 and 7, without the railroad factor. The paper "
        "does not give the terms, noise, bid-ask spreads, own factors or first state, so these are MADE UP."
    )
    truth, states = simulated_market(page, dates)
    terms, prices = page.folder / "simulated_terms.csv", page.folder / "simulated_prices.csv"
    panel = tj.read_panel([page.folder / "simulated_yields.csv", prices], terms=terms, units="percent")
    # A spread has no constant, so the split of the thetas' sum matters. This is the one that was simulated.
    held = {"factors.slope.theta": values_of(truth).theta["slope"]}
    fits = tj.fit_stages(Model(), panel, sectors=terms, fix=held, joint=not page.quick, out=page.folder / "simulated")
    both = {"true": loadings_of(truth)[["level", "slope", "common"]], "staged": loadings_of(fits["common"].model)}
    both |= {} if page.quick else {"joint": loadings_of(fits["joint"].model)[["level", "slope", "common"]]}
    page.table("simulated_table_4", "simulated, as Table 4: loadings", pd.concat(both, axis=1))
    report(page, "simulated", fits)
    found = tj.analysis.factor_correlations(fits, states.common.rename("true"), group="common")
    page.say(f"The filtered common factor's correlation with the true one is {found.loc['common', 'true']:.3f}.")
    regressions = tj.analysis.liquidity_regressions(fits, terms, prices)
    page.table("simulated_table_15", "simulated, as Tables 15 and 16: the true bid-ask effect is zero", regressions)
    if not page.quick:
        single = tj.fit_stages(Model(single_factor=True), panel, given=fits["rates"], until="common")
        report(page, "simulated_single_factor", single)


def cds_stages(page: Page) -> None:
    path = data_file("cds_5y_us_names_2006_2012.csv")
    if path is None:
        page.say("TERMJAX_DATA is not set, so the CDS spreads below are SIMULATED from the published estimates.")
        names = [f"{firm}:cds_5Y" for firm in loadings_of(Model.published("common")).index]
        state = [FIRST_STATE[name] for name in ("level", "slope", "common")]
        panel = tj.simulate(Model.published("common"), [*ZEROS, *names], 300, noise=7e-4, state=state)
        rates, sectors = panel.select(instruments=ZEROS), SECTORS
    else:
        panel, rates = tj.read_panel(path, units="percent").resample("wednesday"), treasuries("2006", "2012-04")
        sectors = {ticker: sector for sector, tickers in CDS_SECTORS.items() for ticker in tickers.split()}
    given = tj.fit_stages(Model(), rates, until="rates", out=page.folder / "cds")["rates"]
    # With one maturity, the parts of the rate factors and of a common factor beside them cannot be told apart.
    fits = tj.fit_stages(Model(single_factor=True), panel, given=given, sectors=sectors, out=page.folder / "cds")
    page.say(
        "One maturity does not fix an instantaneous spread, so Table 5 means little here. See the last two tables."
    )
    report(page, "cds", fits)
    shares = tj.analysis.spread_shares(fits, "quotes")
    page.table("cds_shares", "cds: percent of the variance of weekly changes in the fitted quote", shares)
    page.table("cds_median_shares", "cds: the same for the median name", shares.median())


def main(argv: list[str] | None = None) -> None:
    page = Page("elizalde_2005", __doc__, argv)
    dates = pd.date_range(FIRST, LAST, freq="W-WED")
    rate_stage(page, dates)
    bond_stages(page, dates)
    if not page.quick:
        cds_stages(page)


if __name__ == "__main__":
    main()
