"""Premia by the three-step regression, from any riskless yields."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from termjax.analysis import three_step
from termjax.analysis.checks.floors import ends_near_zero, stuck_near_zero
from termjax.analysis.checks.long_run import LONGEST_HALF_LIFE, short_sample_text
from termjax.analysis.checks.quotes import MISPRICED, wild_values
from termjax.analysis.tables import normal_quantile
from termjax.data.panel import Panel
from termjax.errors import InputError, checked_count, counted, listing, require_known
from termjax.estimation.remarks import on_timing
from termjax.fitting.premia import quotes, remarks
from termjax.fitting.premia.result import ALPHA, Premia, tabled, within_reach
from termjax.flags import worded
from termjax.instruments import years_of
from termjax.instruments.known_curves import bootstrapped, is_on_curve
from termjax.instruments.spans import Spans

_FACTORS, _MOST_FACTORS, _FEWEST_FACTORS = 5, 10, 3
_HORIZON, _LONGEST = 120, 360  # months
_SPANNED = 0.7  # of the horizon, which a date's longest quote must reach


def _months(tenors: Sequence[str]) -> list[int]:
    months = [12 * years_of(tenor) for tenor in tenors]
    if odd := [t for t, m in zip(tenors, months, strict=True) if abs(m - round(m)) > 1e-9 or m > _LONGEST]:
        raise InputError(f"The regression gives whole months up to {_LONGEST // 12} years, and not {listing(odd)}.")
    return list(map(round, months))


def _curves(panel: Panel, horizon: int) -> Panel:
    """Zero yields for every month of maturity, on the dates whose quotes reach from near one end to near the other."""
    years, seen = np.array([one.years for one in panel.instruments]), np.isfinite(panel.values)
    zeros = bootstrapped(panel.instruments, panel.values, np.arange(1, horizon + 1) / 12)
    spanned = seen[:, years <= 2].any(axis=1) & seen[:, 12 * years >= _SPANNED * horizon].any(axis=1)
    if not (usable := spanned & np.isfinite(zeros).all(axis=1)).any():
        raise InputError(
            f"The regression needs dates with yields from two years or less to {_SPANNED * horizon / 12:.3g} or more. "
            "Add some, ask for shorter tenors, or use the likelihood."
        )
    return Panel(panel.dates[usable], tuple(f"zero_{month}M" for month in range(1, horizon + 1)), zeros[usable])  # type: ignore[misc]


def _pairs(monthly: Panel, factors: int) -> np.ndarray:
    """The month ends that another follows a month later. A last date early in its month is no month end."""
    pairs = np.flatnonzero(np.abs(np.diff(monthly._days) - 30.5) < 7)
    if len(pairs) < (least := max(quotes.FEWEST_MONTHS - 1, 4 * factors + 2)):
        raise InputError(
            f"The regression needs {least} steps of one month, and these quotes have {len(pairs)}. Give a longer or a "
            "more frequent history, or use the likelihood."
        )
    return pairs


def _mispricing(found: three_step.Regression, monthly: Panel, months: Sequence[int]) -> float:
    with np.errstate(all="ignore"):
        misses = (found.split(monthly.values)[0] - monthly.values)[:, np.array(months) - 1]
        return float(np.nan_to_num(np.sqrt(np.mean(misses**2, axis=0)), nan=np.inf).max())


def _checks(found: three_step.Regression, panel: Panel, mispricing: float) -> dict[str, str]:
    failed = {"wild-value": text} if (text := wild_values(panel)) else {}
    root = np.abs(np.linalg.eigvals(found.phi)).max()
    if mispricing > MISPRICED:
        failed["mispriced"] = (
            f"The regression's prices of risk miss the yields by up to {1e4 * mispricing:.3g} bp in root mean square, "
            "and that miss is part of each premium. Do not rely on them. Use the likelihood, or other factors."
        )
    if root ** (12 * LONGEST_HALF_LIFE) > 0.5:
        failed["long-run-mean"] = (
            f"The factors hardly revert, if at all: their largest monthly root is {root:.5g}. Do not rely on the "
            "expectations or the premia. Give a longer history, or use the likelihood with surveys or a prior."
        )
    others = {
        "short-sample": short_sample_text((panel.dates[-1] - panel.dates[0]).days / 365.25),
        "no-floor": stuck_near_zero(panel) or ends_near_zero(panel),
    }
    return failed | {code: text for code, text in others.items() if text}


def by_regression(panel: Panel, tenors: Sequence[str], settings: Mapping[str, object]) -> Premia:
    """`panel` has one curve's series, by tenor."""
    for name in settings:
        require_known("setting of the regression", name, ["factors"])
    if odd := [one for one in panel.instruments if not is_on_curve(one) or one.traits.role != "yield"]:
        raise InputError(f"The regression takes riskless yields alone, and not {listing(odd)}. Use the likelihood.")
    spans = Spans.of(tenors)
    months, longest = _months(spans.tenors), panel.instruments[-1].years
    horizon = max(*months, 12, min(_HORIZON, math.floor(12 * longest)))
    # One tenor past the horizon steadies the curve's end. More would only bring their gaps.
    reach = min((one.years for one in panel.instruments if 12 * one.years >= horizon), default=longest)
    panel = panel.select(instruments=[one for one in panel.instruments if one.years <= reach])
    zeros = _curves(panel, horizon)
    monthly = quotes.month_ends(zeros)

    sizes = np.linalg.svd((monthly.values - monthly.values.mean(axis=0))[:, 2:], compute_uv=False)
    most = min(int(np.sum(sizes > max(1e-6 * sizes[0], 1e-12))), horizon // 6, _MOST_FACTORS)
    if not most:
        raise InputError("No yield ever moves, so there is nothing to regress. Check the file.")
    counts = list(range(min(_FACTORS, most), min(_FEWEST_FACTORS, most) - 1, -1))
    counts = [checked_count(settings["factors"], "factors", most=most)] if settings else counts
    pairs = _pairs(monthly, counts[0])
    tried = [three_step.estimate(monthly.values, pairs, count) for count in counts]
    misses = np.array([_mispricing(found, monthly, months) for found in tried])
    best = int(np.argmax(misses <= MISPRICED) if (misses <= MISPRICED).any() else misses.argmin())
    found, weights = tried[best], np.eye(horizon)[:, np.array(months) - 1] @ spans.weights

    with np.errstate(all="ignore"):  # explosive prices of risk fail a check
        fitted, expected = (part[:, np.array(months) - 1] @ spans.weights for part in found.split(zeros.values))
        half = normal_quantile(ALPHA) * three_step.errors(found, monthly.values, pairs, zeros.values, weights)
    premium = fitted - expected
    parts = {"yield": fitted, "expectations": expected, "premium": premium, "lower": premium - half}
    table = within_reach(tabled(parts | {"upper": premium + half}, zeros.dates, tenors), panel, tenors)

    notes = [*remarks.on_regression(panel, horizon, len(panel) - len(zeros)), remarks.without_surveys(table, True)]
    notes += remarks.on_reach(table) + list(map(worded, on_timing(panel)))
    if best:
        notes.append(f"With {counts[0]} factors the yields were missed by {1e4 * misses[0]:.3g} bp, so it has fewer.")
    facts = {
        "Model": f"three-step regression of Adrian, Crump and Moench, {counted(counts[best], 'factor')}",
        "Data": f"{len(zeros)} dates from {zeros.dates[0]:%Y-%m-%d} to {zeros.dates[-1]:%Y-%m-%d}; "
        f"{len(pairs)} monthly returns at maturities up to {horizon} months",
        "Pricing error": f"up to {1e4 * misses[best]:.3g} bp in root mean square",
    }
    coefficients = {name: np.asarray(value).tolist() for name, value in found._asdict().items()}
    failed = {code: worded(text) for code, text in _checks(found, panel, misses[best]).items()}
    return Premia(table, None, failed, tuple(notes), "regression", facts, coefficients)
