"""The checks that `credit` makes of its fits, and its notes."""

import collections
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from termjax.analysis.checks import checks, merged, sampling
from termjax.analysis.credit import PHYSICAL, issuers_in
from termjax.analysis.issuers import spread_shares
from termjax.analysis.joint_default import NO_CONTAGION
from termjax.analysis.origin import AsOf, dynamics_of
from termjax.analysis.reach import years_judged
from termjax.analysis.tables import error_table
from termjax.data.credit_index import spreads_of
from termjax.data.panel import Panel
from termjax.dynamics.square_root import Roots
from termjax.errors import counted, listing
from termjax.estimation.record import Estimate, estimated_to
from termjax.estimation.stages import EARLIER_KNOWN
from termjax.fitting.credit.choices import PERSISTENCE, PRIORS, Reach
from termjax.flags import worded
from termjax.modelling.capabilities import ANCHOR, factor_groups
from termjax.modelling.entries import entries
from termjax.modelling.model import settings_of
from termjax.models import Hazard

#: The other checks are of interest rates, or of forecasts' bands and the errors' persistence, which bands allow for.
_CHECKS = (*sampling.CHECKS, "wild-value", "physical-drift")
_MISPRICED = 0.1  # of the mean spread, in the mean absolute error
_ENOUGH = 3.0  # years
_FEWEST_MOVES = 6


def _mispriced(fit: Estimate) -> str | None:
    rate = float(entries(fit.model)["flat_rate"])
    quoted, fitted = (spreads_of(panel, rate) for panel in (fit.panel, _as_fitted(fit)))
    miss, usual = np.nanmean(np.abs(quoted - fitted)), np.nanmean(quoted)
    if miss < _MISPRICED * usual:
        return None
    more = settings_of(fit.model)["factors"] + 1
    can_grow = Reach.of(fit.panel).maturities > more and not settings_of(fit.model)["lognormal"]
    remedy = f"Add a factor, with `--set factors={more}`; or fit" if can_grow else "Fit"
    return (
        f"On average the fit misses a spread by {1e4 * miss:.0f} bp, of {1e4 * usual:.0f}, and its probabilities are "
        f"out by as large a share. {remedy} fewer tenors or years, with `--instruments` or `--from`."
    )


def _as_fitted(fit: Estimate) -> Panel:
    return fit.panel.with_values(np.where(np.isfinite(fit.panel.values), fit.fitted_values, np.nan))


def _short_sample(fit: Estimate) -> str | None:
    if (years := (estimated_to(fit) - fit.panel.dates[0]).days / 365.25) >= _ENOUGH:
        return None
    if not any(name.startswith(ANCHOR) for name in fit.priors):  # the user has said where the hazard reverts to
        return None
    return (
        f"The long-run hazard is the mean of {years:.1f} years of quotes, which cannot show where it reverts to. Do "
        "not rely on physical probabilities, expected losses or risk premia; risk-neutral ones are not affected. Give "
        f"{_ENOUGH:.0f} years or more, or your own view, as with `--prior long_run_hazard=0.02,0.002`."
    )


def failed_by(fit: Estimate) -> dict[str, str]:
    own = {"short-sample": _short_sample(fit), "mispriced": _mispriced(fit)}
    kept = {code: text for code, text in checks(fit, str).items() if code in _CHECKS}
    return {code: worded(text, settings=True) for code, text in (kept | own).items() if text}


def failed(by_name: Mapping[str, Mapping[str, str]]) -> dict[str, str]:
    if len(by_name) == 1:
        return dict(*by_name.values())
    return {code: f"It {text}" for code, text in merged(by_name).items()}


def by_issuer(fits: Mapping[str, Estimate], failing: Mapping[str, Mapping[str, str]]) -> pd.DataFrame:
    """How each fit ended; and with common factors, their share of its hazard and of its spreads' moves."""
    rows = {
        name: {"from": fit.panel.dates[0], "to": fit.panel.dates[-1], "factors": settings_of(fit.model)["factors"]}
        | {"explained": error_table(fit)["explained"].mean() / 100, "converged": fit.converged}
        | {"checks": ", ".join(failing[name])}
        for name, fit in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("issuer")
    if all(fit.given for fit in fits.values()):
        table.insert(3, "loading", [entries(fit.model)["loading[0]"] for fit in fits.values()])
        for place, (column, measure) in enumerate((("common_share", "percent"), ("common_moves", "quotes")), start=4):
            shares = spread_shares(fits, measure).reindex(columns=["common"]).fillna(0.0)
            table.insert(place, column, shares["common"] / 100)
    return table


def _monthly_moves(fit: Estimate) -> pd.DataFrame:
    """In the common and the own part of its mean hazard over five years, or as near as its quotes reach."""
    issuer, origin = issuers_in(fit)[0], AsOf.of(fit, None)
    roots, credit = Roots.of(dynamics_of(fit.model)[1]), origin.credit
    assert roots is not None
    assert credit is not None
    slopes = roots.exponents(credit.hazard(issuer).linear, years_judged(fit, issuer))[1]
    parts = pd.DataFrame(fit.state_values * slopes, fit.panel.dates, list(factor_groups(fit.model).values()))
    return parts.T.groupby(level=0).sum().T.resample("ME").last().diff()


def correlations(fits: Mapping[str, Estimate]) -> tuple[float, float, float]:
    """The mean correlation of a month's moves in two issuers' spreads: as it was; as it would be if their own parts
    moved independently, as the model has them; and that of those own parts.
    """
    moves = pd.concat(dict(enumerate(map(_monthly_moves, fits.values()))), axis=1, sort=True).swaplevel(axis=1)
    common, own, pairs = moves["common"], moves["own"], np.triu_indices(len(fits), 1)
    shares = (common.var() / (common.var() + own.var())) ** 0.5
    whole, apart = (part.corr(min_periods=_FEWEST_MOVES).to_numpy() for part in (common + own, own))
    found, carried, left = (
        float(pd.Series(matrix[pairs]).mean()) for matrix in (whole, np.outer(shares, shares), apart)
    )
    return found, carried, left


def _on_dates(fits: Mapping[str, Estimate]) -> str:
    paces = collections.Counter(f"{fit._pace} ends" if fit._pace else "every date" for fit in fits.values())
    (usual, _), *others = paces.most_common()
    fewer = "".join(f", or for {counted(count, 'issuer')} on {pace}" for pace, count in others)
    last = max(map(estimated_to, fits.values()))
    text = f"Estimated on {usual}{fewer}, to {last:%Y-%m-%d}, and filtered on every date."
    if any("persistence" in fit.options.fix for fit in fits.values()):
        text += f" Pricing errors are taken to keep {PERSISTENCE:.0%} of their size for a month."
    return text


def _on_assumptions(fits: Mapping[str, Estimate]) -> list[str]:
    notes, (speed, deviation) = [], PRIORS["kappa"]
    if any(name.startswith(ANCHOR) for fit in fits.values() for name in fit.priors):
        notes.append(
            "Physical figures take each factor to revert to its mean over the sample, so a sample of calm or of crisis "
            f"carries into them. Unless you gave one, each speed has a prior of {speed:g} ± {deviation:g} a year."
        )
    held = (name for name, fit in fits.items() if any(path.startswith("kappa_q[") for path in fit.options.fix))
    if level := [name for name in held if Reach.of(fits[name].panel).maturities > 1]:
        whose = f" of {listing(level, 4)}" * (len(fits) > 1)
        notes.append(f"The risk-neutral speed{whose} is held, as it is at zero where no quote is under two years.")
    return notes


def _on_joint(fits: Mapping[str, Estimate]) -> list[str]:
    found, carried, _ = correlations(fits)
    text = (
        "The common factors are fitted to the issuers' index. Unless you set it, each loading is held at the slope of "
        "the issuer's moves on the index's, or lower where its own part would turn negative."
    )
    model = cast(Hazard, next(iter(fits.values())).model)
    if idle := [model.factor_names()[factor] for factor in np.flatnonzero(np.asarray(model.weight) == 0)]:
        text += f" No issuer loads on {listing(idle)}, which stands for the average of their own parts."
    if np.isfinite(found):
        text += f" Monthly moves in two spreads correlate by {found:.2f} on average, and in the model by {carried:.2f}."
    return [text, NO_CONTAGION]


def notes_on(fits: Mapping[str, Estimate], ratios: Mapping[str, float], failures: Mapping[str, str]) -> list[str]:
    notes = [f"{name} has no fit. {cause}" for name, cause in failures.items()]
    index = next(iter(fits.values())).given
    stages = fits if index is None else {"The index": index, **fits}
    notes += [f"{name} has {fit.status}." for name, fit in stages.items() if not fit.converged]
    notes += [_on_dates(fits), *_on_assumptions(fits)]
    if ratios:
        span = " to ".join(dict.fromkeys(f"{end(ratios.values()):.3g}" for end in (min, max)))
        notes.append(f"Actual probabilities take the risk-neutral intensity to be {span} times the real one.")
    else:
        notes.append(worded(f"{PHYSICAL} For the real ones, give `--intensity-ratio 2` or `--default-rate 0.002`."))
    notes += _on_joint(fits) if len(fits) > 1 else []
    shared = collections.Counter(note for fit in fits.values() for note in fit.notes if note != EARLIER_KNOWN)
    if len(fits) == 1:
        return [*notes, *shared]
    return notes + [
        note if count == len(fits) else f"For {count} issuers: {note}"
        for note, count in shared.items()
        if 2 * count > len(fits)
    ]
