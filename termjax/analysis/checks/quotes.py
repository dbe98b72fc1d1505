"""Checks on the quotes, and on how the fit misses and forecasts them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.distributions import standardised
from termjax.analysis.economy import Economy
from termjax.analysis.inflation import PARTS, has_inflation, indexed_dates, parts_of
from termjax.analysis.later_variances import Tails
from termjax.analysis.residuals import by_maturity, rich_cheap
from termjax.analysis.tables import normal_quantile
from termjax.data import screening
from termjax.data.bond_quotes import bonds_in
from termjax.data.floors import is_riskless_yield
from termjax.data.panel import Panel, market_columns
from termjax.errors import listing
from termjax.estimation.record import Estimate
from termjax.estimation.reported import errors_persist, leftover_correlation, reported_kind
from termjax.instruments import is_macro, is_published
from termjax.instruments.bond_curves import is_riskless_bond
from termjax.instruments.instrument import is_option
from termjax.modelling.capabilities import SingleName
from termjax.modelling.model import arguments_of, settings_of
from termjax.modelling.sample import bonds_make_curve

MISPRICED = 15e-4  # root mean square
_MISSED_OPTION = 0.15  # of its quote, likewise
_SHORTEST = 1.0  # years. Bills and deposits stray from any curve
_SEVERAL = 3  # bonds in one range of maturities
_LEAST_LIQUIDITY = -0.0025  # on average, at ten years
_STRETCH, _FEWEST = 250, 20  # quotes
_ALPHA, _TOO_OFTEN, _BY_CHANCE = 0.1, 0.2, 1e-4  # a band; a share of the quotes outside it; and the chance of that
_TOO_WIDE = 2.0  # times


def persistent_errors(economy: Economy) -> str | None:
    fit = economy.fit
    if not errors_persist(fit):
        return None
    found, allowed = leftover_correlation(fit), fit.options.persistence
    text = f"Pricing errors have a median autocorrelation of {np.median(found):.2f}, and up to {found.max():.2f}"
    text += ", where the fit assumes none." if allowed is None else ", beyond the persistence that the fit allows for."
    text += " Do not rely on standard errors or tests that assume none."
    wider = "each" if isinstance(allowed, str) else "common"
    remedy = f"Estimate it with `--persistence {wider}`"
    # At a hazard's floor, a search with persistence often stalls.
    if allowed == "each" or isinstance(fit.model, SingleName):
        remedy = "Add a factor, or thin the dates (`--resample`)"
    if "newey-west" in fit.covariances:
        ratios = np.diag(fit.covariances["newey-west"]) / np.diag(fit.covariances[fit.covariance_type])
        if len(ratios := np.sqrt(ratios[np.isfinite(ratios)])):
            shown = ", and are those shown" * (reported_kind(fit) == "newey-west")
            return f"{text} Newey and West's are up to {ratios.max():.1f} times as large{shown}. {remedy}."
    return f'{text} {remedy}, or see fit.covariance("newey-west").'


def misses(fit: Estimate) -> pd.Series:
    """In root mean square, of the riskless yields that are mispriced."""
    series = fit.panel.instruments
    judged = [one.name for one in series if is_riskless_yield(one) and one.traits.tenor and one.years >= _SHORTEST]
    found = (fit.panel.to_frame() - fit.fitted_values)[judged].pow(2).mean().pow(0.5)
    if bonds_make_curve(series):  # each has an error of its own, so only what many share is the model's
        columns = [column for column, bond in enumerate(series) if is_riskless_bond(bond)]
        errors = 1e-4 * rich_cheap(fit).set_axis([bond.name for bond in bonds_in(fit.panel)], axis=1)
        ranges = by_maturity(fit, columns, errors.reindex(columns=fit.panel.names))
        shared = {
            title: own.mean(axis=1)[own.count(axis=1) >= _SEVERAL].pow(2).mean() ** 0.5 for title, own in ranges.items()
        }
        found = pd.Series({title: miss for title, miss in shared.items() if ", 0 to" not in title}, dtype=float)
    return found[found > MISPRICED]


def _mispriced_options(fit: Estimate) -> str | None:
    names = [series.name for series in filter(is_option, fit.panel.instruments)]
    quotes = fit.panel.to_frame()
    shares = ((quotes - fit.fitted_values)[names].pow(2).mean() / quotes[names].pow(2).mean()).pow(0.5)
    if (found := shares[shares > _MISSED_OPTION]).empty:
        return None
    named = listing((f"{name} by {share:.0%}" for name, share in found.items()), 4)
    count = settings_of(fit.model).get("volatility_factors")
    more = "Add a factor (`--set volatility_factors=3`, or 4)" if count else "Fit stochastic-volatility"
    return (
        f"In root mean square the fit misses {named}, so do not rely on its volatilities there. {more}; or fit fewer "
        "options or years, with `--instruments` or `--from`."
    )


def mispriced(economy: Economy) -> str | None:
    return " ".join(filter(None, (_mispriced_yields(economy.fit), _mispriced_options(economy.fit)))) or None


def _mispriced_yields(fit: Estimate) -> str | None:
    if (found := misses(fit)).empty:
        return None
    named = listing((f"{name} by {1e4 * miss:.0f} bp" for name, miss in found.items()), 4)
    counts = next((one.metadata.get("choices", ()) for one in arguments_of(fit.model) if one.name == "factors"), ())
    more = "jsz and `--set factors=4`"
    if counts and (count := settings_of(fit.model)["factors"] + 1) in counts:
        more = f"`--set factors={count}`"
    return (
        f"In root mean square the fit misses {named}. That miss is part of any premium or fitted yield there, so do "
        f"not rely on them. Add a factor, with {more}; or fit fewer tenors or years, with `--instruments` or `--from`."
    )


def _stretches(errors: pd.Series, since: pd.Timestamp | None) -> Iterator[tuple[pd.Series, int]]:
    """One series' standardised errors, and how many in a row to judge: of them all, and of a short extension."""
    if len(errors) >= _FEWEST:
        yield errors, min(len(errors), _STRETCH)
    if since is not None and _FEWEST <= len(later := errors[errors.index > since]) < _STRETCH:
        yield later, len(later)


def _miscalibrated(fit: Estimate) -> list[str]:
    """The stretch over which a band is most often missed, and that over which one is widest, if either is far off."""
    table = pd.DataFrame(standardised(fit), fit.panel.dates, fit.panel.names)
    table = table.loc[:, market_columns(fit.panel.instruments)]
    width = Tails.of(fit).like(np.array(normal_quantile(_ALPHA)))
    narrow, wide = [], []
    for name, column in table.items():
        for errors, size in _stretches(column.dropna().iloc[1:], fit._arrivals and fit._arrivals.estimated_to):
            runs = np.lib.stride_tricks.sliding_window_view(errors.to_numpy(), size)
            missed, sizes = np.sum(np.abs(runs) > width, axis=1), np.sqrt(np.mean(runs**2, axis=1))
            worst, widest = (
                f"{name} from {errors.index[i]:%Y-%m-%d} to {errors.index[i + size - 1]:%Y-%m-%d}"
                for i in (missed.argmax(), sizes.argmin())
            )
            share = missed.max() / size
            if (
                share >= _TOO_OFTEN
                and scipy.special.bdtrc(missed.max() - 1, size, _ALPHA) < _BY_CHANCE / table.shape[1]
            ):
                narrow.append((share, f"missed on {share:.0%} of dates for {worst}"))
            if size >= 3 * _FEWEST and 0 < sizes.min() < 1 / _TOO_WIDE:
                wide.append((-sizes.min(), f"{1 / sizes.min():.1f} times too wide for {widest}"))
    return [max(found)[1] for found in (narrow, wide) if found]


def calibration(economy: Economy) -> str | None:
    fit = economy.fit
    if not (found := _miscalibrated(fit)):
        return None
    if fit.options.volatility is None:
        remedy = "Let the variances move, with `--volatility garch`"
    elif errors_persist(fit) and fit.options.persistence is None and not isinstance(fit.model, SingleName):
        remedy = "Let the errors persist, with `--persistence common`"
    else:
        remedy = "Leave out a series that seldom moves, with `--instruments`; or fit that period apart"
    return (
        f"The one-step {1 - _ALPHA:.0%} band is {', and '.join(found)}. Do not rely on forecasts' bands in such times; "
        f"their means, the factors and the fitted quotes are far less affected. {remedy}."
    )


def inflation_split(economy: Economy) -> str | None:
    fit = economy.fit
    if not has_inflation(fit) or not len(dates := indexed_dates(fit)):
        return None
    parts = parts_of(["10Y"], fit.panel.lower_bound)(fit.model, fit.state_values)
    means = parts[fit.panel.dates.isin(dates)].mean(axis=0)
    inflation, liquidity = (means[PARTS.index(part)] for part in ("inflation", "liquidity"))
    found = f"At ten years, expected inflation averages {inflation:.2%} and liquidity {1e4 * liquidity:.0f} bp"
    survey = "a survey of inflation, such as the Philadelphia Fed's CPI and CPI10"
    if not any(one.kind == "inflation" or is_macro(one) for one in fit.panel.instruments):
        found, remedy = f"{found}, but yields alone cannot tell the two apart", f"Add {survey}, or the CPI itself"
    elif liquidity < _LEAST_LIQUIDITY:
        found += ", as if indexed bonds were much easier to trade than nominal ones"
        remedy = f"Check that the bonds are indexed to the prices that are forecast, or add years or {survey}"
    else:
        return None
    return (
        f"{found}. Do not rely on expected inflation, expected real rates, their premia or liquidity; fitted yields "
        f"and the nominal term premium are not affected. {remedy}."
    )


def wild_values(panel: Panel) -> str | None:
    """Judged by their neighbours, since a fit would widen its noise to take them in."""
    expected = screening.wild(panel.values, panel.instruments)
    named = []
    for row, column in np.argwhere(np.isfinite(expected)):
        one = panel.instruments[column]
        value, near = (screening.shown(table[row, column], one) for table in (panel.values, expected))
        named.append(f"{one.name} on {panel.dates[row]:%Y-%m-%d} is {value} among values near {near}")
    if not named:
        return None
    return (
        f"{listing(named, 4)}. One wrong value can switch its whole series off, or bend the estimates, so do not rely "
        "on them or on what follows from them until it has been checked. Correct it, or leave it out with "
        "`--clean wild`."
    )


def wild_value(economy: Economy) -> str | None:
    """Of the surveys and macro series that the estimates rest on. A note tells of a bad tick among the quotes."""
    fit = economy.fit
    if not (published := list(filter(is_published, fit.panel.instruments))):
        return None
    end = fit._arrivals.estimated_to if fit._arrivals else None
    return wild_values(fit.panel.select(end=end, instruments=published))
