"""What only some models can do. A model has a capability just when it has its methods, and declares nothing."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.stepping import Stepping
from termjax.errors import InputError
from termjax.instruments import Instrument
from termjax.pricing.first_passage.problem import Firm

if TYPE_CHECKING:
    from termjax.modelling.model import Model

#: The factor of a model that is `Trending`, and the series that observes it, in percent.
TREND, TREND_SERIES = "trend", "macro_trend"
#: The prior of a model that is `Anchored`, and one that takes its place.
ANCHOR, LONG_RUN_HAZARD = "anchor", "long_run_hazard"


@runtime_checkable
class Leveraged(Protocol):
    """Its last factor is a firm's log leverage, which triggers default when it reaches zero."""

    def to_firm(self) -> Firm: ...


@runtime_checkable
class Meets(Protocol):
    """Its short rate is its first factor, which steps after a panel's meetings as `dynamics.stepping` describes."""

    def stepping(self) -> Stepping: ...


@runtime_checkable
class PricedExactly(Protocol):
    """It may price some combinations of the panel's quotes without error."""

    def exact_combinations(self, instruments: Sequence[Instrument]) -> Float[Array, "exact instruments"] | None: ...


@runtime_checkable
class SingleName(Protocol):
    """Hazards of independent factors. For one issuer, its answers are default probabilities, which open its reports."""

    kappa: Array
    own_mean: bool

    def at_speeds(self, kappa: np.ndarray) -> "Model":
        """The model with the same prices and other physical speeds, in which results bend too much for a slope."""


@runtime_checkable
class WithPriors(Protocol):
    """The likelihood says too little of some of its parameters for a fit to do without priors on them."""

    def default_priors(self) -> dict[str, tuple[float, float]]:
        """By path, a mean and a deviation. Each gives way to the user's own prior, hold or tie."""

    def prior_targets(self) -> dict[str, Callable[["Model"], Array]]:
        """The functions of it that a prior can name, as it can `long_run_rate`."""


@runtime_checkable
class Anchored(Protocol):
    """The prior `ANCHOR` can draw each factor's long-run mean to the mean of its filtered path."""

    def anchored(self) -> list[str]:
        """The path of each factor's long-run mean."""

    def gaps_from(self, means: Float[Array, "n"]) -> Float[Array, "n"]:
        """How far each of those lies from these, as a share."""


@runtime_checkable
class Trending(Protocol):
    """It may have a factor called `TREND`: a random walk that is the short rate's long-run mean."""

    def has_trend(self) -> bool: ...


@runtime_checkable
class Rotatable(Protocol):
    """A normalisation restricts its physical dynamics, so each order of its factors has a peak of its own."""

    def reordered(self) -> Sequence["Model"]:
        """Models with the same prices, whose factors stand in another order. A fit searches from each of them too."""


@runtime_checkable
class Interchangeable(Protocol):
    """Some entries could change places. Where two meet, no quote moves with their difference, to first order."""

    def coinciding(self) -> dict[str, str]:
        """Each entry that has run into an earlier one, and that one. A fit's covariance takes them as one."""


class Part(NamedTuple):
    """One fit of a sequence.

    Attributes:
        stage, member: its stage and, in a stage of several fits, its sector or issuer.
        after: the key of the fit that it is given; None for the one that the sequence is given, if any.
        new: the paths of the entries that no earlier fit has.
        revisits: whether it estimates earlier fits' entries again, and so starts from them.
        whole: the model with the structure that its instruments and the earlier fit give it.
        is_of_index: whether it is fitted to the index of its instruments' issuers, as `data.credit_index` makes it.
    """

    stage: str
    member: str | None
    model: "Model"
    instruments: list[Instrument]
    after: str | None
    new: list[str]
    revisits: bool
    whole: "Model"
    is_of_index: bool = False

    @property
    def key(self) -> str:
        return self.stage if self.member is None else f"{self.stage}/{self.member}"


@runtime_checkable
class Sequential(Protocol):
    """It is estimated in a set sequence of stages, over issuers in sectors."""

    def sequence(
        self, instruments: Sequence[Instrument], earlier: "Model | None", until: str | None, joint: bool
    ) -> list[list[Part]]:
        """The stages in order, up to the one named `until`, each a list of fits that do not depend on each other."""

    def issuer_sectors(self) -> dict[str, str]: ...

    def with_sectors(self, sectors: Mapping[str, str]) -> "Model": ...

    def factor_groups(self) -> dict[str, str]:
        """The group under which each factor's part of a spread is reported."""


@runtime_checkable
class Discountable(Protocol):
    """A credit model whose rate factors can give way to a known curve."""

    def on_known_curve(self) -> "Model":
        """The model without them, which `takes_curve`. It keeps the values of the parameters that remain."""


def has_trend(model: "Model") -> bool:
    return isinstance(model, Trending) and model.has_trend()


def is_trend(model: "Model") -> np.ndarray:
    """For each factor."""
    return has_trend(model) & (np.array(model.factor_names()) == TREND)


def firm_of(model: "Model") -> Firm:
    if not isinstance(model, Leveraged):
        raise InputError(f"The {model.name} model has no firm that defaults at a barrier. Use the structural model.")
    return model.to_firm()


def stepping_of(model: "Model") -> Stepping:
    if not isinstance(model, Meets):
        raise InputError(f"The rate of {model.name} does not step after meetings. Use the policy model.")
    return model.stepping()


def with_sectors(model: "Model", sectors: Mapping[str, str]) -> "Model":
    if not isinstance(model, Sequential):
        raise InputError(f"{model.name} has no sector factors. Leave out the sectors, or use common-factors.")
    return model.with_sectors(sectors)


def factor_groups(model: "Model") -> dict[str, str]:
    """Unless the model says otherwise, each factor is a group."""
    return model.factor_groups() if isinstance(model, Sequential) else {name: name for name in model.factor_names()}
