"""Which entries an estimation frees, holds and ties, and which have priors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array

from termjax.errors import InputError, listing
from termjax.estimation.error_options import ENTRIES, GARCH, STEADY_ERRORS, error_names, error_places, errors_apart
from termjax.estimation.exact import exact_weights
from termjax.estimation.options import Options
from termjax.estimation.parameter_space import Space
from termjax.estimation.priors import priors_of
from termjax.estimation.ties import leaders
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.modelling.entries import as_declared, entries, expand, free_by_default, paths, under
from termjax.tracing import is_plain


class Roles(NamedTuple):
    """What each entry is to an estimation.

    Attributes:
        names: every entry's path.
        held: the values that the user, an earlier stage or an input by date holds.
        freed: the entries that are estimated although the model holds them by default.
        exact: the errors' entries, if held, of the series that the model observes exactly.
        shell: their space, as yet with no model and no values.
    """

    names: list[str]
    held: dict[str, Array]
    freed: list[str]
    prior_names: list[str]
    exact: list[str]
    shell: Space

    @property
    def free(self) -> tuple[int, ...]:
        return self.shell.free

    @property
    def of_series(self) -> dict[str, list[str]]:
        """For the noise and each option on the errors, the path of each series' entry."""
        return {name: [self.names[i - self.shell.errors] for i in places] for name, places in self.shell.error_places}

    @property
    def option_starts(self) -> dict[str, float]:
        """Those of the options on the errors, by path."""
        return {path: entry.start for name, entry in ENTRIES.items() for path in self.of_series.get(name, ())}

    def space(self, model: Model, values: Array) -> Space:
        return dataclasses.replace(self.shell, model=model, values=self.shell.tied(values))

    def stated(self, model: Model) -> dict[str, Array]:
        """The model's values. One that is merely at its default gives way, if it is free, to a start or a guess."""
        usual, yielding = as_declared(model, "default"), {self.names[i] for i in self.free}
        return {k: v for k, v in entries(model).items() if not (k in yielding and is_plain(v) and v == usual.get(k))}


def roles_of(model: Model, instruments: Sequence[Instrument], options: Options, inherited: dict[str, Array]) -> Roles:
    errors = error_names(instruments, chosen := options.of_errors)
    names = [*model.entry_names(), *errors]
    if shared := set(errors) & set(names[: -len(errors)]):
        raise InputError(f"{listing(shared)} is the path of the errors' own entry. Rename the model's parameter.")
    fixed: dict[str, Array] = expand(names, options.fix, errors_apart(instruments, chosen))
    freed, tied = paths(names, options.free), leaders(names, options.tie)
    if clash := [name for name in dict.fromkeys([*fixed, *freed, *tied]) if name in inherited]:
        raise InputError(f"The earlier stage holds {listing(clash)}. Fix, free or tie it in that stage's fit.")
    fixed = {name: value for name, value in chosen.items() if not isinstance(value, str)} | fixed
    if clash := [name for name in tied if name in fixed]:
        raise InputError(f"{clash[0]} is both fixed and tied to {tied[clash[0]]}. Fix {tied[clash[0]]} instead.")
    exact = error_names(list(filter(model.observes_exactly, instruments)), chosen)
    exact = [name for name in exact if name not in (*ENTRIES, *freed)]
    fixed = {name: 0.0 for name in exact if not name.startswith("noise")} | fixed
    if options.volatility and exact_weights(model, instruments) is not None:
        if clash := [
            name for name in STEADY_ERRORS if name in (*fixed, *freed, *tied) and fixed.get(name) != STEADY_ERRORS[name]
        ]:
            raise InputError(
                f"Where quotes are priced exactly the errors' variances cannot move. Leave {clash[0]} alone."
            )
        fixed |= STEADY_ERRORS
    unasked = [*exact, *(path for path, entry in GARCH.items() if not entry.range.free)]
    held, default = fixed | inherited, [*free_by_default(model), *(name not in unasked for name in errors)]
    free = tuple(i for i, name in enumerate(names) if (default[i] or name in freed) and name not in held | tied)
    if not free:
        raise InputError("Every parameter and noise is held, so there is nothing to estimate. Use loglik, or free one.")
    ties = tuple((names.index(follower), names.index(leader)) for follower, leader in tied.items())
    labels, priors = priors_of(model, names, options.prior, [names[i] for i in free])
    shell = Space(model, None, free, error_places(instruments, chosen), ties, priors)
    return Roles(names, held, [names[i] for i in free if not default[i]], labels, exact, shell)


def require_estimated(roles: Roles, options: Options) -> None:
    """Refuse a prior on parameters that are all held."""
    moving = {roles.names[i] for i in roles.free} | {roles.names[a] for a, b in roles.shell.ties if b in roles.free}
    for path in options.prior:
        if isinstance(path, str) and (own := under(path, roles.names)) and not moving.intersection(own):
            raise InputError(
                f"{path} is held, so a prior on it would do nothing. Free it, or put the prior in the stage that "
                "estimates it."
            )
