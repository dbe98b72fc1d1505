"""The fits that estimate many issuers in stages: the common factors from their index, and then each issuer."""

from collections.abc import Sequence

from termjax.errors import InputError, listing
from termjax.instruments import Instrument, is_risky
from termjax.instruments.instrument import grouped
from termjax.modelling import Model
from termjax.modelling.capabilities import Part


def sequence(
    index: Model | None,
    model: Model,
    instruments: Sequence[Instrument],
    earlier: Model | None,
    until: str | None,
    joint: bool,
) -> list[list[Part]]:
    """`index` is the model of the common factors alone, unless they are the `earlier` one's. `model` is an issuer's."""
    if joint or until not in (None, "common", "own") or (until == "common" and index is None):
        raise InputError('The stages of hazard are "common" and "own". Leave out `--until` and `--joint`.')
    risky, plan = list(filter(is_risky, instruments)), []
    by_issuer = {name: [risky[i] for i in places] for name, places in grouped(one.issuer for one in risky).items()}
    if None in by_issuer or len(by_issuer) < 1 + (index is not None):
        raise InputError(
            f"The stages need the quotes of several issuers, named as FORD:cds_5Y, not {listing(instruments, 6)}."
        )
    if index is not None:
        plan.append([Part("common", None, index, list(instruments), None, index.entry_names(), False, index, True)])
    before = earlier if index is None else index
    assert before is not None
    whole = model.for_instruments(next(iter(by_issuer.values())), before)
    new, after = (
        [name for name in whole.entry_names() if name not in before.entry_names()],
        None if index is None else "common",
    )
    own = [Part("own", name, model, quotes, after, new, False, whole) for name, quotes in by_issuer.items()]
    return plan if until == "common" else [*plan, own]
