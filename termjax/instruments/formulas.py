"""Each built-in instrument as a formula: a sum of ratios of legs, where a leg is a weighted sum of claims.

The formulas are symbolic. `curves` values the claims that they name, and `ratios` turns them into arrays.
"""

import math
from typing import NamedTuple

from termjax.errors import InputError
from termjax.instruments.instrument import Instrument
from termjax.instruments.schedules import schedule
from termjax.pricing.market import Market


class Curve(NamedTuple):
    """Which expectation a claim takes.

    Attributes:
        role: the discount rate: "riskless", "repo", or the issuer's "bond", "cds" or "survival". "repayment" and
            "principal" are what a loan made at the claim's time repays with interest, and without.
        term: that loan's length in years.
        residual: whether that loan's rate has its non-default part.
    """

    role: str
    term: float = 0.0
    residual: bool = False


class Claim(NamedTuple):
    """On a curve at a time: the "price" of one, the "density" of default, or minus the price's "log"."""

    curve: Curve
    time: float
    reading: str = "price"


Leg = list[tuple[Claim | None, float]]  # None is the constant one


class Ratio(NamedTuple):
    numerator: Leg
    denominator: Leg | None = None


RISKLESS, REPO, BOND, CDS, SURVIVAL = (Curve(role) for role in ("riskless", "repo", "bond", "cds", "survival"))
ISSUER_CURVES = (BOND, CDS, SURVIVAL)
_TERMS = {"3M": 0.25, "6M": 0.5}

# Gauss-Lobatto rules on [0, 1]. Their ends are premium dates, which the premium leg needs anyway.
_SIMPSON = ((0.0, 1 / 6), (0.5, 2 / 3), (1.0, 1 / 6))
_LOBATTO = ((0.0, 1 / 12), (0.5 - math.sqrt(0.05), 5 / 12), (0.5 + math.sqrt(0.05), 5 / 12), (1.0, 1 / 12))


def _scaled(leg: Leg, factor: float) -> Leg:
    return [(claim, weight * factor) for claim, weight in leg]


def _less(first: list[Ratio], second: list[Ratio]) -> list[Ratio]:
    (one,), (other,) = first, second
    if one.denominator == other.denominator:
        return [Ratio(one.numerator + _scaled(other.numerator, -1), one.denominator)]
    return [one, Ratio(_scaled(other.numerator, -1), other.denominator)]


def _periods(instrument: Instrument, usual: float) -> list[tuple[float, float]]:
    return schedule(instrument.years, 1 / instrument.frequency if instrument.frequency else usual)


def _annuity(instrument: Instrument, curve: Curve, period: float) -> Leg:
    return [(Claim(curve, end), (end - start) * instrument.day_count) for start, end in _periods(instrument, period)]


def _par_rate(instrument: Instrument, curve: Curve, period: float) -> list[Ratio]:
    annuity = _annuity(instrument, curve, period)
    return [Ratio([(None, 1.0), (annuity[-1][0], -1.0)], annuity)]


def _yield(instrument: Instrument, curve: Curve) -> list[Ratio]:
    return [Ratio([(Claim(curve, instrument.years, "log"), 1 / (instrument.years * instrument.day_count))])]


def _term_swap(instrument: Instrument, term: float, fixed_period: float, residual: bool = True) -> list[Ratio]:
    floating: Leg = []
    for start, end in schedule(instrument.years, term):
        length = round(end - start, 12)
        floating.append((Claim(Curve("repayment", length, residual), start), 1.0))
        # Without the residual term, the principal is a plain riskless payment at the period's end.
        floating.append((Claim(Curve("principal", length, True), start) if residual else Claim(RISKLESS, end), -1.0))
    return [Ratio(floating, _annuity(instrument, RISKLESS, fixed_period))]


def _cds(instrument: Instrument, rule: str) -> list[Ratio]:
    """The spread for a loss of one."""
    premium = _annuity(instrument, CDS, 0.25)
    protection: Leg = []
    for start, end in _periods(instrument, 0.25):
        if rule == "quarterly":
            protection.append((Claim(CDS, end, "density"), end - start))
            continue
        pieces = math.ceil((end - start) / 0.25 - 1e-9)
        width = (end - start) / pieces
        for piece in range(pieces):
            # The density bends most in the first years, while the hazard's fast factors settle.
            for place, weight in _LOBATTO if start < 2 else _SIMPSON:
                elapsed = (piece + place) * width
                density = Claim(CDS, round(start + elapsed, 14), "density")
                protection.append((density, weight * width))
                premium.append((density, weight * width * elapsed * instrument.day_count))
    return [Ratio(protection, premium)]


def _interbank(instrument: Instrument, fixed_period: float) -> list[Ratio]:
    kind = instrument.kind
    ois = _par_rate(instrument, RISKLESS, 1.0)
    if kind == "libor":
        return _term_swap(instrument, math.inf, math.inf)
    if kind == "repospread":
        return _less(ois, _par_rate(instrument, REPO, 1.0))
    if kind == "basis3M6M":
        return _less(_term_swap(instrument, 0.5, fixed_period), _term_swap(instrument, 0.25, fixed_period))
    swap = _term_swap(instrument, _TERMS[kind[-2:]], fixed_period, residual=not kind.startswith("default"))
    return swap if kind.startswith("irs") else _less(swap, ois)


def formula(instrument: Instrument, market: Market) -> list[Ratio]:
    """The ratios that sum to the quote, or an error that says why this market cannot price it."""
    kind = instrument.kind
    if kind in ("cds", "survival", "yieldspread") or (instrument.issuer and kind in ("zero", "par")):
        if market.credit is None:
            raise InputError(
                f"{instrument} carries default risk, and this model has none. Leave it out (--instruments), or choose "
                "a model with credit factors (such as --set credit_factors=1)."
            )
        if kind == "cds":
            return _cds(instrument, market.credit.rule)
        if kind == "survival":
            return [Ratio([(Claim(SURVIVAL, instrument.years), 1.0)])]
        if kind == "yieldspread":
            return _less(_yield(instrument, BOND), _yield(instrument, RISKLESS))
    elif instrument.issuer:
        raise InputError(f"{instrument}: a {kind} quote takes no issuer. Name it {kind}_{instrument.tenor}.")
    curve = BOND if instrument.issuer else RISKLESS
    if kind == "zero":
        return _yield(instrument, curve)
    if kind in ("swap", "par", "ois"):
        return _par_rate(instrument, curve, 1.0 if kind == "ois" else 0.5)
    if kind == "libor" and market.interbank is None:
        return _par_rate(instrument, curve, math.inf)
    if kind == "pd" or market.interbank is None:
        needed = "structural" if kind == "pd" else "interbank"
        raise InputError(f"This model cannot price {instrument}. Leave it out (--instruments), or use `{needed}`.")
    return _interbank(instrument, market.interbank.fixed_period)
