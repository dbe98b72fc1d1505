"""Normal priors, on parameters and on functions of the model. Each counts as one more observation."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError, unknown
from termjax.modelling import Model
from termjax.modelling.capabilities import ANCHOR, TREND_SERIES, Anchored, WithPriors, has_trend
from termjax.modelling.entries import as_vector, expand, under, with_flat
from termjax.modelling.long_run import long_run_rate, longest_half_life
from termjax.tracing import is_plain, namespace

Function: TypeAlias = Callable[[Model], Array]
#: From a path, a key of `NAMED` or a function of the model to a mean and a standard deviation.
Requested: TypeAlias = Mapping[str | Function, tuple[Array, Array]]
LONG_RUN_RATE, HALF_LIFE = "long_run_rate", "longest_half_life"
#: The functions of any model that a prior can name.
NAMED: dict[str, Function] = {LONG_RUN_RATE: long_run_rate, HALF_LIFE: longest_half_life}


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands for a prior's function in a loaded fit, since no code is saved."""

    name: str

    def __call__(self, _model: Model) -> NoReturn:
        raise InputError(
            f"This needs the function {self.name}, which has a prior in this fit. Code is not saved, so pass the "
            "function to load_fit in classes=[...]."
        )


@dataclasses.dataclass(frozen=True)
class Anchor:
    """The gap between a factor's long-run mean and the mean of its filtered path."""

    factor: int


Target: TypeAlias = int | Function | Anchor


def labels_of(prior: Requested) -> list[str]:
    """A name for each key. A function has its own, with a number if another has it too."""
    names: list[str] = []
    for key in prior:
        name = key if isinstance(key, str) else key.name if isinstance(key, Unsaved) else name_of(key)
        taken = name in names or (not isinstance(key, str) and name in prior)
        names.append(f"{name} {len(names) + 1}" if taken else name)
    return names


def name_of(function: Function) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def checked_prior(prior: Any) -> Requested:
    example = "as in `--prior long_run_rate=0.035,0.005`"
    if not isinstance(prior, Mapping | None) or not all(isinstance(key, str) or callable(key) for key in prior or {}):
        raise InputError(f"A prior gives a mean and a deviation for a parameter or a function of the model, {example}.")
    checked = {}
    for label, (key, pair) in zip(labels_of(prior or {}), (prior or {}).items(), strict=True):
        wrong = InputError(f"The prior on {label} needs a mean and a deviation above zero, {example}, not {pair!r}.")
        try:
            mean, deviation = (namespace(part).asarray(part, dtype=float) for part in pair)
        except (OverflowError, TypeError, ValueError):
            raise wrong from None
        if is_plain(mean, deviation):
            if isinstance(pair, str) or not (
                np.isfinite(mean).all() and ((deviation > 0) & (deviation < np.inf)).all()
            ):
                raise wrong
            mean, deviation = mean.tolist(), deviation.tolist()
        checked[key] = mean, deviation
    return checked


class Priors(eqx.Module):
    """`targets` are places among a space's entries, functions of the model, or anchors.

    A user's function is given the model under its issuers' own names, which is `named`.
    """

    means: Array
    deviations: Array
    named: Model | None
    targets: tuple[Target, ...] = eqx.field(static=True)

    @property
    def are_anchors(self) -> np.ndarray:
        return np.array([isinstance(target, Anchor) for target in self.targets])

    def relaxed(self, when: Array) -> "Priors":
        """So wide as to have no effect, and so with the same compiled code as these. An anchor stays."""
        widening = namespace(when).where(when & ~self.are_anchors, 1e9, 1.0)
        return dataclasses.replace(self, deviations=widening * self.deviations)

    def z_scores(
        self, model: Model, entries: Float[Array, "entries"], path_means: Array | None
    ) -> Float[Array, "priors"]:
        """How far each target is from its mean, in deviations. Without `path_means`, an anchor's is zero."""
        if self.named is not None:
            model = with_flat(self.named, entries[: len(model.entry_names())])

        def value(target: Target, mean: Array) -> Array:
            if isinstance(target, Anchor):
                return mean if path_means is None else cast(Anchored, model).gaps_from(path_means)[target.factor]
            return entries[target] if isinstance(target, int) else jnp.reshape(target(model), ())

        values = [value(target, self.means[place]) for place, target in enumerate(self.targets)]
        return (jnp.stack(values) - self.means) / self.deviations


def _require_number(label: str, function: Function, model: Model) -> None:
    try:
        shape = np.shape(jax.eval_shape(lambda traced: jnp.asarray(function(traced), float), model))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot trace {label}, which has a prior. Write it with jax.numpy in place of numpy, math or pandas, "
            "and with jnp.where in place of `if`."
        ) from error
    if np.prod(shape) != 1:
        raise InputError(f"{label} has a prior, and so must return one number, not the shape {shape}.")


def priors_of(
    model: Model, names: list[str], prior: Requested, free: Collection[str]
) -> tuple[list[str], Priors | None]:
    """The label of each prior, with one for every entry under a path; and the priors.

    An anchor is for each long-run mean that is `free`, and has no prior of its own.
    """
    rows: dict[str, tuple[Target, object, object]] = {}
    known = NAMED | (model.prior_targets() if isinstance(model, WithPriors) else {})
    for label, (key, (mean, deviation)) in zip(labels_of(prior), prior.items(), strict=True):
        if isinstance(key, str) and under(key, names):
            means, deviations = expand(names, {key: mean}), expand(names, {key: deviation})
            rows |= {name: (names.index(name), means[name], deviations[name]) for name in means}
            continue
        is_anchor = key == ANCHOR and isinstance(model, Anchored)
        if isinstance(key, str) and key not in known and not is_anchor:
            raise unknown("parameter for a prior", key, [*known, *names])
        if key == LONG_RUN_RATE and has_trend(model):
            raise InputError(
                f"With a trend the long-run rate moves, so it takes no prior. Give a series of it, {TREND_SERIES}."
            )
        if np.ndim(mean) or np.ndim(deviation):
            raise InputError(f"The prior on {label} takes one mean and one deviation.")
        if is_anchor:
            stated = {name for path in prior if isinstance(path, str) for name in under(path, names)}
            paths = [(i, path) for i, path in enumerate(cast(Anchored, model).anchored()) if path not in stated]
            rows |= {f"{ANCHOR}.{path}": (Anchor(i), mean, deviation) for i, path in paths if path in free}
            continue
        if not isinstance(key, str):
            _require_number(label, key, model)
        rows[label] = known[key] if isinstance(key, str) else key, mean, deviation
    if not rows:
        return [], None
    targets, means, deviations = zip(*rows.values(), strict=True)
    named = with_flat(model, np.zeros(len(model.entry_names()))) if any(map(callable, prior)) else None
    return list(rows), Priors(as_vector(means), as_vector(deviations), named, targets)
