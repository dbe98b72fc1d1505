"""The interface that every model has, inside the package or outside it."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.law import Dynamics
from termjax.dynamics.moments import stationary_law
from termjax.errors import InputError, listing, unknown
from termjax.instruments import Instrument
from termjax.modelling.parameters import Declared, Range
from termjax.modelling.sample import Sample
from termjax.pricing.first_passage.problem import Firm
from termjax.pricing.loadings import Loading
from termjax.pricing.market import Credit, Discount, Market, TermRates, Times
from termjax.pricing.measurement import Measurement
from termjax.pricing.quotes import ByDate, measure

MOST_FACTORS = 64
Estimates = dict[str, tuple[str, dict[str, Any]]]


class Model(eqx.Module):
    """A term-structure model. Its leaves are its parameters, and its methods turn them into laws and loadings.

    A subclass declares its fields with `parameter` and `setting`, and defines `physical`, `risk_neutral` and
    `short_rate`. The other methods have defaults. Its `name` in model files is the class's, unless it sets one.
    """

    name: ClassVar[str]
    #: How series share noise when the user does not say: "common", "each", "kind" or "issuer".
    default_noise: ClassVar[str] = "common"
    #: The parameters that are prices of risk, and that a second pass may set to zero.
    prices_of_risk: ClassVar[tuple[str, ...]] = ()
    #: Published estimates by name: where each is printed, and its parameters.
    estimates: ClassVar[Estimates] = {}

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls):  # never inherited, or a saved subclass would load as its parent
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        if plain := [one.name for one in dataclasses.fields(self) if not {"parameter", "static"} & set(one.metadata)]:
            raise InputError(f"{self.name}: declare {listing(plain)} with parameter(...) or setting(...).")
        for name, value in self.infer_settings().items():
            if getattr(self, name) is None:
                setattr(self, name, value)
        self.check_settings()
        for name, declared in declarations(self).items():
            setattr(self, name, _shaped(self, name, declared))

    @classmethod
    def published(cls, name: str) -> Self:
        """The model at a paper's estimates. `estimates` lists the names, and the table that each comes from."""
        if name not in cls.estimates:
            raise unknown(f"published estimate of {cls.name}", name, cls.estimates)
        return cls(**cls.estimates[name][1])

    @abc.abstractmethod
    def physical(self) -> Dynamics:
        """The law by which the factors move from date to date."""

    @abc.abstractmethod
    def risk_neutral(self) -> Dynamics:
        """The law under which prices are expectations."""

    @abc.abstractmethod
    def short_rate(self) -> Loading:
        """The rate at which cash flows without default risk are discounted."""

    def expected_short_rate(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
        """The mean of the rate that is paid, for a state with these moments. Override it along with `discount`."""
        rate, n = self.short_rate(), len(mean)
        return rate(mean) + (0.0 if rate.quadratic is None else jnp.sum(rate.quadratic[:n, :n] * covariance))

    def credit(self) -> Credit | None:
        """Default risk, if the model has it."""
        return None

    def interbank(self) -> TermRates | None:
        """Unsecured term rates, if the model has them."""
        return None

    def factor_names(self) -> tuple[str, ...]:
        """The factors, in the order of the state. Stages are matched by these names."""
        return tuple(f"x{i + 1}" for i in range(jax.eval_shape(self.physical).size))

    def to_market(self) -> Market:
        factors, law, rate, credit = len(self.factor_names()), self.risk_neutral(), self.short_rate(), self.credit()
        if (size := jax.eval_shape(self.physical).size) != factors or law.size < size:
            raise InputError(
                f"{self.name}: physical() has {size} factors, risk_neutral() has {law.size} and factor_names() has "
                f"{factors}. They must describe the same state."
            )
        for one in (rate, *([] if credit is None else [*credit.hazards.values(), *credit.liquidity.values()])):
            if one.linear.shape != (law.size,):
                raise InputError(
                    f"{self.name}: each Loading needs a list of {law.size} weights, one a factor, not an array of "
                    f"shape {one.linear.shape}."
                )
        own = None if type(self).discount is Model.discount else self.discount
        return Market(law, factors, rate, credit, self.interbank(), own)

    def to_firm(self) -> Firm:
        """The firm, for a model whose last factor is a log leverage that triggers default when it reaches zero."""
        raise InputError(f"The {self.name} model has no firm that defaults at a barrier. Use the structural model.")

    def discount(self, times: Times) -> Discount:
        """The function from a state to the riskless discount factors at `times`, which are plain years.

        A model that the transform cannot price overrides this, and its zero, libor, swap, par and ois quotes follow.
        The returned function runs inside the filter's loop, so do all that does not depend on the state before it.
        """
        return dataclasses.replace(self.to_market(), own_discount=None).discount(times)

    def measurement(self, instruments: Sequence[Instrument], dated: ByDate) -> Measurement:
        """The map from a state to the quotes. A model that the transform cannot price brings its own."""
        return measure(self.to_market(), instruments, dated)

    def constraints(self) -> dict[str, Range]:
        """Ranges that replace the declared ones, by parameter.

        They may depend on other parameters, whose own ranges may depend on a third set, but no deeper.
        """
        return {}

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        """Starting values from the data, by parameter. A fit tries each set in the list and keeps the best.

        A set may hold `noise`, a mapping from instruments' names to the starts of their noises. Otherwise it has the
        first set's.
        """
        return [{}]

    def typical_state(self) -> Float[Array, "n"]:
        """Where a simulation starts by default: the stationary mean, or zero where there is none."""
        return jnp.nan_to_num(stationary_law(self.physical())[0])

    def normalised(self) -> Self:
        """The equivalent model that a fit should report, where several have the same likelihood."""
        return self

    def reordered(self) -> list[Self]:
        """Models with the same prices, whose factors stand in another order. A fit searches from each of them too.

        Where a normalisation restricts the physical law, each order has a peak of its own.
        """
        return []

    def for_instruments(self, instruments: Sequence[Instrument], earlier: "Model | None") -> Self:
        """This model with any structure that comes from the panel or the earlier stage, such as its issuers."""
        return self

    def anonymous(self, instruments: tuple[Instrument, ...]) -> tuple[Self, tuple[Instrument, ...]]:
        """The same leaves and the same quotes, under names that other issuers' fits would have too."""
        named = {one.issuer for one in instruments if type(one) is Instrument and one.issuer}
        credit = jax.eval_shape(self.credit) if named else None
        if credit is None or "" not in credit.hazards:
            return self, instruments
        alike = named - {*credit.hazards, *credit.liquidity}
        return self, tuple(
            dataclasses.replace(one, issuer="ISSUER") if type(one) is Instrument and alike == {one.issuer} else one
            for one in instruments
        )

    def cautions(self, sample: Sample) -> list[str]:
        """What the reader of a fit to these data should be told."""
        return []

    def inadmissible(self) -> str | None:
        """Why these parameters give no finite prices, if the model can tell. It is called on plain numbers only."""
        return None

    def infer_settings(self) -> dict[str, Any]:
        """Values for the settings left as None, from the parameters that were passed."""
        return {}

    def check_settings(self) -> None:
        """Raise an `InputError` for a structure that the model does not have."""

    def entry_names(self) -> list[str]:
        """The path of each number among the leaves, in order: `sigma`, `beta[0]`, `loadings.FORD.level`."""
        names = []
        for path, leaf in jax.tree_util.tree_leaves_with_path(self):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            names += [stem + "".join(f"[{i}]" for i in index) for index in np.ndindex(np.shape(leaf))]
        return names

    def to_parameters(self) -> dict[str, Any]:
        """The `parameters` of a model file: the constructor's arguments, less the settings that go without saying."""
        fields = {name: getattr(self, name) for name in declarations(self)}
        numbers = {name: np.asarray(value).tolist() for name, value in fields.items() if value is not None}
        stated = settings_of(self)
        for name in reversed(list(stated)):
            others = {key: value for key, value in stated.items() if key != name}
            try:
                if settings_of(type(self)(**others, **numbers)) == settings_of(self):
                    stated = others
            except InputError:
                continue  # without this setting the parameters are not a model, so it stays
        return stated | numbers

    def _choose(self, name: str, choices: Sequence[Any]) -> None:
        value = getattr(self, name)
        if not any(value == choice and isinstance(value, bool) == isinstance(choice, bool) for choice in choices):
            ends = isinstance(choices, range) and len(choices) > 4
            allowed = f"a whole number from {choices[0]} to {choices[-1]}" if ends else " or ".join(map(repr, choices))
            raise InputError(f"{self.name}: {name} must be {allowed}, not {value!r}.")
        setattr(self, name, choices[choices.index(value)])


def declarations(model: Model | type[Model]) -> dict[str, Declared]:
    fields = dataclasses.fields(model)
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}


def settings_of(model: Model) -> dict[str, Any]:
    fields = dataclasses.fields(model)
    return {field.name: getattr(model, field.name) for field in fields if field.metadata.get("static")}


def count_of(value: Any, otherwise: int) -> int:
    """The length of a parameter as it was passed, for inferring a number of factors."""
    if value is None:
        return otherwise
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) else 1


def _shaped(model: Model, name: str, declared: Declared) -> Array | None:
    value = getattr(model, name)
    if declared.when is not None and not declared.when(model):
        if value is not None:
            raise InputError(f"{model.name} has no parameter {name} with the settings {settings_of(model)}.")
        return None
    shape = declared.shape(model) if callable(declared.shape) else declared.shape
    if value is None:
        return jnp.asarray(np.broadcast_to(np.asarray(declared.default, dtype=float), shape))
    try:
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        array = jnp.asarray(value, dtype=jnp.float64) if traced else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{model.name}: {name} must be numbers of shape {shape}, not {value!r}.") from None
    if array.shape != shape and not array.size == 1 == math.prod(shape):
        raise InputError(f"{model.name}: {name} must have shape {shape}, not {array.shape}.")
    return jnp.asarray(array.reshape(shape))


@functools.partial(jax.jit, static_argnames="instruments")
def quotes_along(
    model: Model, instruments: tuple[Instrument, ...], states: Float[Array | np.ndarray, "dates n"], dated: ByDate
) -> Float[Array, "dates instruments"]:
    return model.measurement(instruments, dated).along(states)
