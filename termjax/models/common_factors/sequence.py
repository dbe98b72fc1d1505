"""The fits that make up the paper's step-by-step estimation, and what each is given."""

import collections
from collections.abc import Callable, Sequence

from termjax.errors import InputError, require_known, warn
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.modelling.capabilities import Part
from termjax.models.common_factors.layout import STAGES, Layout

_ORDER = ("rates", *STAGES)


def _stages(earlier: Layout | None, until: str | None, has_rates: bool) -> tuple[str, ...]:
    require_known("stage", until, (*_ORDER, None))
    if until == "rates" and not has_rates:
        raise InputError("On a known curve there is no stage of rates. Give a later one, such as `--until common`.")
    done = int(not has_rates) if earlier is None else 1 + len(earlier.names) - len(earlier.rates)
    if done > 2:
        raise InputError("The stages go on from a fit of the rates or of the common factor. This one has more factors.")
    stages = _ORDER[done : _ORDER.index(until or "own") + 1]
    if not stages:
        raise InputError(f"The earlier fit already includes the {until} stage, so there is nothing to do.")
    return stages


def sequence(
    at_stage: Callable[[str | None], Model],
    layout: Layout,
    sectors: dict[str, str],
    instruments: Sequence[Instrument],
    earlier: Model | None,
    until: str | None,
    joint: bool,
) -> list[list[Part]]:
    """The stages in order, each a list of fits that do not depend on each other."""
    stages = _stages(getattr(earlier, "layout", None), until, bool(layout.rates))
    by_issuer, by_sector = collections.defaultdict(list), collections.defaultdict(list)
    for one in instruments:
        by_issuer[layout.issuer_of(one)].append(one)
    riskless = by_issuer.pop(None, [])
    for issuer in filter(sectors.__contains__, by_issuer):
        by_sector[sectors[str(issuer)]].append(issuer)
    shared = {sector: members for sector, members in by_sector.items() if len(members) > 1}
    if "rates" in stages and not riskless:
        raise InputError(
            "The first stage needs riskless rates. Add their file, pass their fit as `--given`, or give `--curve 2%`."
        )
    if not by_issuer and stages != ("rates",):
        raise InputError("The stages after the rates need issuers' quotes: bonds, or CDS named as FORD:cds_5Y.")
    if (joint or until == "sector") and not (shared and "sector" in stages):
        raise InputError("There is no sector stage without two issuers that share a sector. Give `--sectors`.")
    if joint and "common" not in stages:
        raise InputError("The joint fit estimates the common factor again, so it must be given the rates alone.")
    models: dict[str | None, Model | None] = {None: earlier}

    def part(stage: str, member: str | None, issuers: Sequence[str | None], after: str | None) -> Part:
        quotes = [one for issuer in issuers for one in by_issuer[issuer]] or riskless
        model, before = at_stage({"rates": None, "joint": "sector"}.get(stage, stage)), models[after]
        whole, held = model.for_instruments(quotes, before), set(before.entry_names() if before else ())
        new = [name for name in whole.entry_names() if name not in held]
        found = Part(stage, member, model, quotes, after, new, stage == "joint", whole)
        models[found.key] = whole
        return found

    def latest(*keys: str) -> str | None:
        return next((key for key in keys if key in models), None)

    plan = [[part("rates", None, [], None)]] if "rates" in stages else []
    if "common" in stages:
        plan.append([part("common", None, list(by_issuer), latest("rates"))])
    if "sector" in stages and shared:
        plan.append([part("sector", sector, members, latest("common")) for sector, members in shared.items()])
    if joint:
        plan.append([part("joint", None, list(by_issuer), latest("rates"))])
    if "own" in stages and until is None and "common" in stages and len(by_issuer) == 1:
        warn("With one issuer the common factor is its own. To add another, give `--until own`.")
    elif "own" in stages:
        plan.append([part("own", i, [i], latest(f"sector/{sectors.get(str(i))}", "common")) for i in by_issuer])
    return plan
