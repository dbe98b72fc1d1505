"""A fit's report: one HTML page that needs no other file, with the sections that suit the model and the panel."""

import base64
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import termjax
from termjax import analysis, disk
from termjax.analysis.checks import checks
from termjax.analysis.credit import is_of_one_name
from termjax.analysis.economics import economics
from termjax.analysis.economy import DEFAULT_TENORS
from termjax.analysis.horizons import usual_step
from termjax.analysis.impulses import macro_factors, usual_order
from termjax.analysis.inference import Covariance
from termjax.analysis.inflation import PARTS, TOTALS, has_inflation
from termjax.analysis.origin import AsOf
from termjax.analysis.posterior.diagnostics import mixing
from termjax.analysis.reach import beyond_the_quotes
from termjax.analysis.residuals import brief_errors, many_contracts
from termjax.analysis.tables import criteria, error_table, listed, prior_table
from termjax.analysis.uncertainty import has_bands
from termjax.analysis.volatility import quoted_terms
from termjax.errors import ExtrapolationWarning, InputError, NoBandsWarning, listing, warn
from termjax.estimation.record import Estimate
from termjax.estimation.reported import reported_kind, trusted_kind
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument, is_risky, is_survey
from termjax.instruments.instrument import is_option
from termjax.modelling.sample import bonds_make_curve
from termjax.modelling.structure import shape_of
from termjax.reporting import credit, drivers, fans, plots, posterior_summary, volatility
from termjax.reporting.bonds import rich_cheap
from termjax.reporting.canvas import last_png
from termjax.reporting.export import to_csv, to_latex
from termjax.reporting.stamp import require_page, stamp
from termjax.reporting.summary import PRIORS, facts, rendered

_DPI = 160
_ALPHA = 0.1
_MOST_ISSUERS = 3  # that get a figure of their own
_SHOCK = "the response to a move in each factor of one standard deviation a year, at the sample's mean state."


class Exhibit(NamedTuple):
    """A figure as a PNG in base 64, a table with the name of its files, or with neither a remark.

    With both, the page shows the figure, and the table goes to its files alone, as does one that is not shown.
    """

    caption: str
    image: str = ""
    table: pd.DataFrame | None = None
    name: str = ""
    is_shown: bool = True


class Page(NamedTuple):
    checks: dict[str, str]
    facts: dict[str, str]
    notes: tuple[str, ...]
    sections: dict[str, list[Exhibit]]
    converged: bool = True
    stamp: str = ""


def pictured(caption: str, figure: Figure) -> Exhibit:
    return Exhibit(caption, image=base64.b64encode(last_png(figure, _DPI)).decode())


def _with_table(caption: str, figure: Figure, banded: pd.DataFrame, name: str) -> Exhibit:
    return pictured(caption, figure)._replace(table=credit.flattened(banded), name=name)


def _bands(fit: Estimate, covariance: Covariance) -> str:
    if not has_bands(fit, covariance):
        return "There are no bands, since some estimates have no standard error."
    return f"The {1 - _ALPHA:.0%} bands carry the uncertainty of the parameters and of the factors."


def _horizons(years: list[float]) -> np.ndarray:
    """As far as the quotes reach, and at least a year."""
    return np.linspace(0, max(*years, 1.0) if years else 10.0, 121)


def _errors(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    caption = (
        "Observed less fitted, at the filtered factors: auto is the first autocorrelation, and explained is in percent."
    )
    yield Exhibit(caption, table=brief_errors(fit), name="errors_by_maturity" if many_contracts(fit) else "errors")
    if many_contracts(fit):
        yield Exhibit("", table=error_table(fit), name="errors", is_shown=False)
    if bonds_make_curve(fit.panel.instruments):
        yield pictured("How rich or cheap each bond is: its yield less the fitted one.", rich_cheap(fit))
    yield pictured("Observed and fitted quotes.", plots.fit(fit))
    yield pictured("Pricing errors.", plots.errors(fit))
    if plots.quoted_curves(fit):
        caption = f"Curves on dates spread over the sample. Lines join the fitted quotes. {_bands(fit, covariance)}"
        yield pictured(caption, plots.curves(fit, alpha=_ALPHA, covariance=covariance))


def _factors(fit: Estimate, _: Covariance) -> Iterator[Exhibit]:
    earlier = "" if fit.given is None else " The bands carry the uncertainty of the earlier stage's factors."
    known = "" if isinstance(fit, Sampled) else " and taking the parameters as known"
    caption = f"The factors, given every date{known}.{earlier}"
    yield pictured(caption, plots.factors(fit, smoothed=True))


def _rates(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    rates = [one for one in fit.panel.instruments if one.traits.quantity == "rate" and not is_risky(one)]
    years = [one.years for one in rates if one.traits.tenor and not is_survey(one)]
    years += [10.0] * bonds_make_curve(fit.panel.instruments)
    if not years:
        return
    yield pictured(f"Forward rates: {_SHOCK}", plots.responses(fit, horizons=_horizons(years)))
    tenors = [f"{tenor}Y" for tenor in (1, 2, 5, 10) if tenor <= max(*years, 1)][-3:]
    caption = "Zero yields, split into the expected average short rate and a premium, which includes convexity."
    caption += f" {_bands(fit, covariance)} {beyond_the_quotes(fit, [Instrument('zero', tenor) for tenor in tenors])}"
    yield pictured(caption.strip(), plots.term_premium(fit, tenors, alpha=_ALPHA, covariance=covariance))


def _inflation(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    if not has_inflation(fit):
        return
    caption = (
        "The yield is the sum of its four parts. The breakeven is expected inflation and its premium, less the "
        f"liquidity premium of indexed bonds. {_bands(fit, covariance)}"
    )
    yield pictured(caption, drivers.inflation_split(fit, alpha=_ALPHA, covariance=covariance))
    last = 100 * analysis.inflation_split(fit, tenors := ("5Y", "10Y"), alpha=_ALPHA, covariance=covariance).iloc[-1]
    columns = {
        (tenor, "estimate" if end == "mean" else end): {part: last[end, f"{part}_{tenor}"] for part in PARTS + TOTALS}
        for tenor in tenors
        for end in ("mean", "lower", "upper")
    }
    caption = f"On {fit.panel.dates[-1]:%Y-%m-%d}, in percent, with {1 - _ALPHA:.0%} bands."
    yield Exhibit(caption, table=pd.DataFrame(columns).rename_axis("part"), name="inflation_split")


def _volatility(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    if not any(map(is_option, fit.panel.instruments)):
        return
    bands, terms = _bands(fit, covariance), volatility.few_terms(fit)
    if quoted_terms(fit):
        caption = f"Normal volatilities at the money on {fit.panel.dates[-1]:%Y-%m-%d}, in basis points. {bands}"
        yield Exhibit(caption, table=volatility.last_surface(fit, _ALPHA, covariance), name="volatility_surface")
    if not shape_of(fit.model, "physical").gaussian:
        table = analysis.variance_premium(fit, terms, alpha=_ALPHA, covariance=covariance)
        caption = f"The volatility that each rate is priced and expected to realise, and their difference. {bands}"
        yield _with_table(caption, volatility.premium(table, terms), table, "variance_premium")
        table = analysis.unspanned_volatility(fit, terms, alpha=_ALPHA, covariance=covariance)
        caption = "The share of the variance of a month's change in implied volatility that yields do not explain."
        yield _with_table(caption, volatility.unspanned(table, terms), table, "unspanned_volatility")
    table, figure = volatility.distribution(fit, terms[-1], _ALPHA, covariance)
    horizon, tenor = terms[-1].split("x")
    caption = f"The {tenor} swap rate {horizon} ahead, as each date saw it. The physical one rests on the drift."
    yield _with_table(caption, figure, table, "rate_distribution")


def _macro(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    if not macro_factors(fit):
        return
    order = f"The shocks are made orthogonal in the order {listing(usual_order(fit.model))}, which is an assumption."
    caption = f"Responses to a shock of one standard deviation in each macro series. {order}"
    yield pictured(caption, drivers.impulse_responses(fit, alpha=_ALPHA, covariance=covariance))
    horizons = sorted({1, *(max(round(years / usual_step(fit)), 1) for years in (1, 5))})
    shares = 100 * analysis.variance_decomposition(fit, horizons, [*drivers.few_yields(fit), *macro_factors(fit)])
    table = pd.concat({name: shares.xs(name, axis=1, level=1) for name in shares.columns.unique(1)}, names=["series"])
    caption = "Each of those shocks' share, in percent, in the variance of forecast errors so many rows ahead."
    yield Exhibit(caption, table=table.round(1), name="variance_decomposition")
    caption = (
        "Wald tests that the macro series do not help to forecast the curve, together and each given the others. "
        "The p-values are from a bootstrap under the null. Revised or early-dated series flatter the macro data."
    )
    yield Exhibit(caption, table=analysis.macro_test(fit, draws=999), name="macro_test")


def _credit(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    risky = list(filter(is_risky, fit.panel.instruments))
    if not risky or shape_of(fit.model, "credit") is None:
        return
    issuers = list(dict.fromkeys(one.issuer for one in risky))
    if not is_of_one_name(fit):
        yield _survival(fit, covariance, issuers)
    horizons = _horizons([one.years for one in risky if one.traits.tenor and not one.is_price])
    for issuer in issuers[:_MOST_ISSUERS]:
        yield pictured(f"Default rates: {_SHOCK}", plots.responses(fit, "default", issuer=issuer, horizons=horizons))


def _survival(fit: Estimate, covariance: Covariance, issuers: list[str | None]) -> Exhibit:
    asked = [Instrument("survival", tenor, issuer) for tenor in DEFAULT_TENORS for issuer in issuers]
    table = 1 - analysis.fitted(fit, asked, alpha=_ALPHA, covariance=covariance)
    terms = [f"within {tenor}" for tenor in DEFAULT_TENORS]
    columns = pd.MultiIndex.from_product([terms, [issuer or "Default" for issuer in issuers]])
    mean, *ends = (pd.DataFrame(table[part]).set_axis(columns, axis=1) for part in ("mean", "upper", "lower"))
    caption = "Risk-neutral probabilities of default. They include a risk premium, and rest on the loss rate."
    caption += f" {_bands(fit, covariance)} {beyond_the_quotes(fit, asked)}"
    figure = plots.lines(mean, 100, "probability (%)", {term: [end[term] for end in ends] for term in terms})
    return pictured(caption.strip(), figure)


def _credit_risk(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    if not is_of_one_name(fit):
        return
    caption, rows = credit.latest(fit, table := credit.with_bands(fit, covariance))
    yield Exhibit(caption, table=rows, name="latest_credit_risk")
    caption = f"By date. {_bands(fit, covariance)} The loss rate and the riskless curve are taken as known."
    yield _with_table(caption, plots.of_credit_risk(table, few=True), table, "credit_risk")


def _interbank(fit: Estimate, _: Covariance) -> Iterator[Exhibit]:
    if shape_of(fit.model, "interbank") is None:
        return
    parts = 1e4 * analysis.decomposition(fit)
    table = pd.concat(
        {f"{part} {of}": parts[part].agg(of) for part in parts.columns.unique(0) for of in ("mean", "std")}, axis=1
    )
    caption = (
        "Term rates over OIS, in basis points. The default part is the spread with the residual term switched off."
    )
    yield Exhibit(caption, table=table.rename_axis("instrument"), name="decomposition")
    yield pictured("The fitted spreads and their parts.", plots.decomposition(fit))


def _diagnostics(fit: Estimate, _: Covariance) -> Iterator[Exhibit]:
    table = analysis.innovation_tests(fit)
    for columns in many_contracts(fit):
        names = [fit.panel.names[column] for column in columns]
        table.loc[f"median of {len(names)} like {names[-1]}"] = table.filter(names, axis=0).median()
        table = table.drop(names, errors="ignore")
    caption = "Standardised one-step forecast errors. The model gives them mean 0, std 1, skew 0 and kurtosis 3."
    yield Exhibit(caption, table=table.loc[:, :"kurtosis"], name="innovations")
    caption = (
        "Tests on those errors. A small p-value shows serial correlation over 10 lags (ljung_box), the same in their "
        "squares (arch), or a distribution that is not normal (jarque_bera)."
    )
    yield Exhibit(caption, table=table.loc[:, "ljung_box":], name="innovation_tests")
    caption = "The quotes that fit worst, with each error as a multiple of its series' noise. Quotes are in decimals."
    yield Exhibit(caption, table=analysis.worst_quotes(fit), name="worst_quotes")
    caption = "The dates that fit worst, by root mean square error in noises."
    yield Exhibit(caption, table=analysis.worst_dates(fit), name="worst_dates")


def _forecast(fit: Estimate, covariance: Covariance) -> Iterator[Exhibit]:
    uncertain = has_bands(fit, covariance) and (True if covariance is None else covariance)
    caption = "From the last date, under the physical measure. The bands include noise, and "
    caption += "take the parameters as known." if uncertain is False else "the parameters' uncertainty."
    caption += " Unless the model bounds them, rates and spreads can turn negative."
    yield pictured(caption, fans.fan(AsOf.of(fit, None), None, None, uncertain))


_SECTIONS: dict[str, Callable[[Estimate, Covariance], Iterator[Exhibit]]] = {
    "Default probabilities": _credit_risk,
    "Real rates and inflation": _inflation,
    "Volatility": _volatility,
    "Fit": _errors,
    "Factors": _factors,
    "Interest rates": _rates,
    "Macro factors": _macro,
    "Credit": _credit,
    "Interbank risk": _interbank,
    "Forecast": _forecast,
    "Diagnostics": _diagnostics,
}


def _sections(
    fit: Estimate, covariance: Covariance, show: Callable[[str], None], titles: Iterable[str]
) -> Iterator[tuple[str, list[Exhibit]]]:
    for title in titles:
        show(title.lower())
        exhibits: list[Exhibit] = []
        try:
            exhibits.extend(_SECTIONS[title](fit, covariance))
        except InputError as error:  # such as prices that overflow a year ahead, which should not cost the whole page
            exhibits.append(Exhibit(f"Left out: {error}"))
            warn(f"The report's section {title!r} is incomplete. {error}")
        if exhibits:
            yield title, exhibits


def _estimates(fit: Estimate, covariance: Covariance, kind: str, is_brief: bool) -> Iterator[Exhibit]:
    units = "Rates and noises are in decimals, and times in years."
    table = listed(fit, analysis.estimates(fit, covariance=covariance))
    if isinstance(fit, Sampled):
        caption = f"Posterior means and standard deviations, with 95% intervals. {units}"
        yield Exhibit(caption, table=table.drop(columns=["t", "p_value"]).join(mixing(fit)), name="estimates")
        yield Exhibit(f"{posterior_summary.ECONOMICS}.", table=economics(fit), name="economics")
        yield Exhibit(f"{posterior_summary.PRIORS}.", table=posterior_summary.prior_table(fit), name="priors")
        return
    yield Exhibit(f"With {kind} standard errors and 95% intervals. {units}", table=table, name="estimates")
    if not is_brief:
        chosen = trusted_kind(fit) if covariance is None else kind
        caption = f"In economic terms, with 95% intervals from the {chosen} covariance."
        yield Exhibit(caption, table=economics(fit, covariance), name="economics")
    if fit.priors:
        yield Exhibit(f"{PRIORS}.", table=prior_table(fit), name="priors")


def of_fit(
    fit: Estimate, covariance: Covariance, show: Callable[[str], None], titles: Sequence[str] | None = None
) -> Page:
    """With all that suits the fit; or with its estimates and the sections of these `titles` alone."""
    show("standard errors")
    kind = "supplied" if isinstance(covariance, pd.DataFrame) else covariance or reported_kind(fit)
    with warnings.catch_warnings():
        for remark in (ExtrapolationWarning, NoBandsWarning):  # the captions make these
            warnings.simplefilter("ignore", remark)
        estimates = list(_estimates(fit, covariance, kind, bool(titles)))
        sections = dict(_sections(fit, covariance, show, titles or _SECTIONS))
    first = {title: sections[title] for title in list(_SECTIONS)[:3] if title in sections}
    sections = first | {"Estimates": estimates} | sections
    if isinstance(fit, Sampled):
        about = posterior_summary.facts(fit)
    else:
        about = facts(fit, kind) | {name.upper(): f"{value:.1f}" for name, value in criteria(fit).items()}
    return Page(checks(fit), about, fit.notes, sections, fit.converged, stamp(fit))


def prepare_places(path: Path, tables: Path | None) -> None:
    require_page(path)
    for folder in (path.parent, *([] if tables is None else [tables])):
        folder.mkdir(parents=True, exist_ok=True)


def write(page: Page, title: str, path: Path, tables: Path | None, opening: Exhibit | None = None) -> None:
    """`opening` is a picture that stands above the facts."""
    shown = {heading: [exhibit for exhibit in own if exhibit.is_shown] for heading, own in page.sections.items()}
    values = page._asdict() | {"sections": shown, "title": title, "opening": opening, "version": termjax.__version__}
    texts: dict[Path, Any] = {path: rendered("report.html", **values)}
    for exhibit in (exhibit for section in page.sections.values() for exhibit in section):
        if tables is not None and exhibit.table is not None:
            texts[tables / f"{exhibit.name}.csv"] = to_csv(exhibit.table)
            texts[tables / f"{exhibit.name}.tex"] = to_latex(exhibit.table)
    disk.write({place: text.encode() for place, text in texts.items()})


def write_report(
    fit: Estimate, path: Path, covariance: Covariance, tables: Path | None, show: Callable[[str], None]
) -> None:
    """See `Fit.report`."""
    prepare_places(path, tables)
    title = f"The {fit.model.name} model, {fit.panel.dates[0]:%Y-%m-%d} to {fit.panel.dates[-1]:%Y-%m-%d}"
    write(of_fit(fit, covariance, show), title, path, tables)
