"""`Model`: its construction, its names, and the hooks by which the engine serves a model with special needs."""

import copy
import dataclasses
import math
import re
import reprlib
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from termjax import compat
from termjax.dynamics.moments import Moments, stationary_distribution, step_moments
from termjax.errors import InputError, counted, listing, require_known
from termjax.instruments import Instrument
from termjax.instruments.inputs import INPUTS, ByDate, Inputs
from termjax.instruments.instrument import is_option
from termjax.modelling.parameters import Declared, Estimates
from termjax.modelling.sample import Sample
from termjax.modelling.specification import Specification
from termjax.pricing.curves.affine import Affine
from termjax.pricing.curves.base import OPTION_MODELS
from termjax.pricing.curves.floored import Supplied
from termjax.pricing.market import Market
from termjax.pricing.measurement import Loading, Measurement, Quote
from termjax.pricing.solver import AnySolver, as_solver
from termjax.tracing import is_plain, namespace

M = TypeVar("M", bound="Model")
_NUMERIC = re.compile(r"([\w.]+\.)?(float|int|Array|ArrayLike|ndarray|NDArray|Numbers|Float\w*|Scalar)\b")


class Model(Specification):
    """A term-structure model. Its leaves are its parameters, and its methods turn them into dynamics and loadings.

    A subclass declares its fields with `parameter` and `setting`, and writes the methods of `Specification`, of which
    it needs three: `physical`, `risk_neutral` and `short_rate`. The methods here are the engine's hooks, whose defaults
    serve most models. What few models can do is in `termjax.modelling.capabilities`.

    Attributes:
        name: its name in model files. It is the class's, unless the class sets one.
        default_noise: the `noise` of a fit whose user does not say: "common", "each", "kind" or "issuer".
        default_initial: the `initial` of a fit whose user does not say: "default" or "stationary".
        takes_curve: whether riskless rates are known. The short rate is then a fixed parameter called `flat_rate`,
            which a fit's `curve` sets, or replaces by date.
        prices_options: False for a model whose riskless rate has no volatility in its prices, which refuses them.
        iterates_first_date: whether the unscented filter's first update is an iterated one, for quotes that bend over
            the width of the initial distribution. Sigma points would miss them by so much that it would pass for
            knowledge of that distribution's parameters.
        reads: the kinds of series that a command reads for it unasked.
        unlisted: fixed arrays that only define the factors, and that a summary leaves out.
        prices_of_risk: the parameters that `prune_prices_of_risk` may set to zero.
        estimates: published estimates by name: where each is printed, and its parameters.

    Raises:
        InputError: when a setting is not allowed, a parameter has the wrong shape or does not exist under these
            settings, or a field is declared with neither `parameter` nor `setting`.
    """

    name: ClassVar[str]
    default_noise: ClassVar[str] = "common"
    default_initial: ClassVar[str] = "default"
    takes_curve: ClassVar[bool] = False
    prices_options: ClassVar[bool] = True
    iterates_first_date: ClassVar[bool] = False
    reads: ClassVar[tuple[str, ...]] = ()
    unlisted: ClassVar[tuple[str, ...]] = ()
    prices_of_risk: ClassVar[tuple[str, ...]] = ()
    estimates: ClassVar[Estimates] = {}

    def __init_subclass__(cls, **keywords: object) -> None:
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
        """The model at a paper's estimates.

        Args:
            name: a key of `estimates`, which also gives the table that each comes from.

        Returns:
            The model with those settings and parameters.

        Raises:
            InputError: when there is no estimate of that name.
        """
        require_known(f"published estimate of {cls.name}", name, cls.estimates)
        return cls(**cls.estimates[name][1])

    def to_market(self) -> Market:
        """The model as an instrument's `pricer` sees it.

        Returns:
            A `Market` at these parameters.

        Raises:
            InputError: when the dynamics, the factors' names and the loadings disagree on the number of factors.
        """
        names, physical, priced = self.factor_names(), self.physical(), self.risk_neutral()
        rate, credit = self.short_rate(), self.credit()
        if physical.size != len(names) or priced.size < physical.size:
            raise InputError(
                f"{self.name}: physical() has {counted(physical.size, 'factor')}, risk_neutral() has {priced.size} "
                f"and factor_names() has {len(names)}. They must describe the same state."
            )
        for one in (rate, *([] if credit is None else [*credit.hazards.values(), *credit.liquidity.values()])):
            if one.linear.shape != (priced.size,):
                raise InputError(
                    f"{self.name}: each Loading needs a list of {priced.size} weights, one a factor, not an array of "
                    f"shape {one.linear.shape}."
                )
            if any(map(np.iscomplexobj, jax.tree.leaves(one))):
                raise InputError(f"{self.name}: its rates must be real, and one of their Loadings is complex.")
        affine = Affine(priced, physical, len(names), rate, self._solver, credit, self.interbank(), self.indexation())
        is_supplied = type(self).discount is not Model.discount
        curves = Supplied.around(affine, discount=self.discount) if is_supplied else self._curves(affine)
        return Market(curves, tuple(names), self.macro_series())

    def measurement(self, instruments: Sequence[Instrument], dated: ByDate | None = None) -> Measurement:
        """The measurement equation of these instruments, with every transform solved.

        Args:
            instruments: at least one.
            dated: what pricing needs by date, as in `Market.measure`. Inputs that only other models use are ignored.

        Returns:
            Their quotes as a function of the state, as from `Market.measure`.

        Raises:
            InputError: when `to_market` or `Market.measure` does, or one is an option and not `prices_options`.
        """
        if not self.prices_options and (options := list(filter(is_option, instruments))):
            cause = f"{self.name} cannot price {options[0]}, since the riskless rate has no volatility in its prices."
            raise InputError(f"{cause} {OPTION_MODELS}")
        return self.to_market().measure(instruments, dated and own_inputs(self, dated))

    def macro_series(self) -> dict[str, Quote]:
        """Each macro series as a function of the state, by name. By default it is the factor that has its name."""
        names = self.factor_names()
        rows = zip(names, np.eye(len(names)), strict=True)
        return {name: Loading(0.0, row) for name, row in rows if name.startswith("macro_")}

    def observes_exactly(self, instrument: Instrument) -> bool:
        """Whether a series has no measurement error.

        Args:
            instrument: one of the panel's.

        Returns:
            True to fix its noise, at the negligible one that `guess` gives it; by default False.
        """
        return False

    def first_law(self) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
        """The mean and the covariance that `initial="stationary"` stands for. Override it if a factor trends."""
        return stationary_distribution(self.physical())

    def moments_over(self, steps: Float[Array, "steps"]) -> Moments:
        """The state's transition as the likelihood takes it. By default it is exact.

        Args:
            steps: a vector of lengths, in years.

        Returns:
            The conditional moments after each, in the form that `step_moments` gives.
        """
        return step_moments(self.physical(), steps)

    def filter_for(self, asked: str) -> str:
        """Choose the filter that runs.

        Args:
            asked: the name of the one that was asked for, such as "unscented".

        Returns:
            The name of the one to run; by default the same.
        """
        return asked

    def normalised(self) -> Self:
        """The equivalent model that a fit should report, where several have the same likelihood."""
        return self

    def for_instruments(self, instruments: Sequence[Instrument], earlier: "Model | None") -> Self:
        """Take on any structure that comes from the panel or the earlier stage, such as the issuers.

        Args:
            instruments: the panel's, in order.
            earlier: the model of the stage that is given, or None.

        Returns:
            The model to estimate; by default this one.
        """
        return self

    def anonymous(self, instruments: tuple[Instrument, ...]) -> tuple[Self, tuple[Instrument, ...]]:
        """Rename an issuer, so that other issuers' fits can share this one's compiled code.

        Args:
            instruments: the panel's, in order.

        Returns:
            A model with the same leaves and instruments with the same quotes, under names that those fits would have
            too.
        """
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
        """What the reader of a fit should be told about these parameters.

        Args:
            sample: the data that were fitted.

        Returns:
            Remarks for the fit's `notes`; by default none.
        """
        return []

    def inadmissible(self) -> str | None:
        """Why these parameters give no finite prices, if the model can tell. It is called on plain numbers only."""
        return None

    def infer_settings(self) -> dict[str, Any]:
        """Values for the settings left as None, from the parameters that were passed."""
        return {}

    def check_settings(self) -> None:
        """Refuse a structure that the model does not have. It is called on construction.

        Raises:
            InputError: when a setting is not among its choices.
        """
        for field in dataclasses.fields(self):
            if "choices" in field.metadata:
                self._choose(field.name, field.metadata["choices"])

    def entry_names(self) -> list[str]:
        """The path of each number among the leaves, in order: `sigma`, `beta[0]`, `loadings.FORD.level`."""
        names = []
        for path, leaf in jax.tree_util.tree_leaves_with_path(self):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            names += [stem + "".join(f"[{i}]" for i in index) for index in np.ndindex(np.shape(leaf))]
        return names

    def to_parameters(self) -> dict[str, Any]:
        """The `parameters` of a model file: the constructor's arguments, less the settings that go without saying."""
        numbers = {name: value for name in declarations(self) if (value := getattr(self, name)) is not None}
        numbers |= {name: np.asarray(value).tolist() for name, value in numbers.items() if is_array(value)}
        stated = settings_of(self)
        for name in reversed(list(stated)):
            others = {key: value for key, value in stated.items() if key != name}
            try:
                if settings_of(type(self)(**others, **numbers)) == settings_of(self):
                    stated = others
            except InputError:
                continue  # without this setting the parameters are not a model, so it stays
        return stated | numbers

    def _choose(self, name: str, choices: Sequence[object]) -> None:
        value = getattr(self, name)
        if not any(value == choice and isinstance(value, bool) == isinstance(choice, bool) for choice in choices):
            ends = isinstance(choices, range) and len(choices) > 4
            allowed = f"a whole number from {choices[0]} to {choices[-1]}" if ends else " or ".join(map(repr, choices))
            raise InputError(f"{self.name}: {name} must be {allowed}, not {value!r}.")
        setattr(self, name, choices[choices.index(value)])


def _has(model: Model, parameter: str | None) -> bool:
    return parameter in declarations(model) and getattr(model, str(parameter)) is not None


def has_bound(model: Model) -> bool:
    """A parameter called `lower_bound` is a floor under the short rate."""
    return _has(model, "lower_bound")


def replaced_parameters(model: Model, inputs: Iterable[str]) -> dict[str, str]:
    """For each of these inputs by date that replaces one of the model's parameters, that parameter."""
    return {name: str(INPUTS[name].parameter) for name in inputs if _has(model, INPUTS[name].parameter)}


def own_inputs(model: Model, dated: ByDate) -> ByDate:
    """Without what a panel holds by date for other models."""
    replaced = replaced_parameters(model, dated.inputs)
    used = {name: series for name, series in dated.inputs.items() if name in replaced or not INPUTS[name].parameter}
    return dated._replace(inputs=used)


def with_parameter(model: M, name: str, value: ArrayLike) -> M:
    object.__setattr__(model := copy.copy(model), name, as_leaf(namespace(value).asarray(value, dtype=float)))
    return model


def with_inputs(model: M, today: Inputs) -> M:
    """The model whose parameters stand in for one date's inputs, so that it prices alone as on that date."""
    for name, parameter in replaced_parameters(model, today).items():
        model = with_parameter(model, parameter, INPUTS[name].as_parameter(today[name]))
    return model


def solved_by(model: M, solver: AnySolver) -> M:
    """The model, priced by this solver. None leaves it with its own, which only a fit's model has."""
    if solver is None:
        return model
    object.__setattr__(model := copy.copy(model), "_solver", as_solver(solver))
    return model


def in_both_modes(model: M) -> M:
    """The model with the same prices, under an adjoint that also serves forward mode and second derivatives."""
    return solved_by(model, model._solver and model._solver.in_both_modes())


def arguments_of(model: Model | type[Model]) -> list[dataclasses.Field]:
    """The parameters and the settings."""
    return [field for field in dataclasses.fields(model) if field.name != "_solver"]


def declarations(model: Model | type[Model]) -> dict[str, Declared]:
    fields = dataclasses.fields(model)
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}


def settings_of(model: Model) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in arguments_of(model) if field.metadata.get("static")}


def recent_settings(model: Model) -> list[str]:
    """Those that are not at their defaults."""
    recent = [field for field in dataclasses.fields(model) if field.metadata.get("recent")]
    return [field.name for field in recent if getattr(model, field.name) != field.default]


def _is_numeric(model: Model, name: str) -> bool:
    """Whether a field is annotated as a number or an array. The annotation may be text."""
    annotation = model.__dataclass_fields__[name].type
    return bool(_NUMERIC.match(getattr(annotation, "__name__", str(annotation))))


def is_array(value: PyTree) -> bool:
    """Whether a parameter is one array, and no pytree of them."""
    return jax.tree_util.all_leaves([value])


def _as_pytree(label: str, value: PyTree) -> PyTree:
    """With arrays for leaves. A function within it, such as a network's activation, becomes part of its structure."""

    def leaf(part: PyTree) -> PyTree:
        if callable(part):
            return jax.tree_util.Partial(part)
        if np.isrealobj(part) and isinstance(part, Real | np.ndarray | jax.Array) and not isinstance(part, bool):
            return as_leaf(namespace(part).asarray(part, dtype=float))
        raise InputError(f"{label} must hold real numbers and functions alone, not {reprlib.repr(part)}.")

    if not jax.tree.leaves(tree := jax.tree.map(leaf, value)):
        raise InputError(
            f"{label} must hold numbers, and {reprlib.repr(value)} has none. Declare a function with setting(...)."
        )
    return tree


def _is_one_number(value: PyTree) -> bool:
    """Alone, or as the only entry of a list or an array. That is a scalar under any annotation."""
    if isinstance(value, list | tuple):
        return len(value) == 1 and _is_one_number(value[0])
    return isinstance(value, Real) or (isinstance(value, np.ndarray | jax.Array) and value.size == 1)


def _shaped(model: Model, name: str, declared: Declared) -> PyTree:
    value = getattr(model, name)
    if declared.when is not None and not declared.when(model):
        if value is not None:
            raise InputError(f"{model.name} has no parameter {name} with the settings {settings_of(model)}.")
        return None
    shape = declared.shape(model) if callable(declared.shape) else declared.shape
    given = declared.default if value is None else value
    if shape == () and not _is_numeric(model, name) and not _is_one_number(given):
        return _as_pytree(f"{model.name}: {name}", given)
    if value is None:
        return as_leaf(np.broadcast_to(np.asarray(declared.default, dtype=float), shape))
    try:
        array = namespace(value).asarray(value, dtype=float)
    except (OverflowError, TypeError, ValueError):
        found = "a function" if callable(value) else reprlib.repr(value)
        raise InputError(f"{model.name}: {name} must be numbers of shape {shape}, not {found}.") from None
    if array.shape != shape and not array.size == 1 == math.prod(shape):
        raise InputError(f"{model.name}: {name} must have shape {shape}, not {array.shape}.")
    return as_leaf(array.reshape(shape))


def as_leaf(array: Array | np.ndarray) -> Array:
    """Plain numbers stay plain inside `jit`, so that it can still be seen which parameters have no value."""
    if not is_plain(array):
        return array
    with compat.eagerly():
        return array if isinstance(array, jax.Array) else jax.device_put(np.array(array))
