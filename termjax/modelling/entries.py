"""A model's parameters as one flat vector, and by name."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from termjax import compat
from termjax.compiling import jit
from termjax.errors import InputError, listing, unknown, warn
from termjax.modelling.model import M, Model, as_leaf, declarations, is_array
from termjax.modelling.parameters import SLACK, Range
from termjax.modelling.sample import Sample
from termjax.modelling.structure import Structure, structure_of
from termjax.tracing import detached, is_plain, namespace


def flat(model: Model) -> np.ndarray:
    """The entries, in the order of `entry_names`."""
    xp = namespace(model)
    return xp.concatenate([xp.asarray(leaf, dtype=float).ravel() for leaf in jax.tree.leaves(model)])


def _numbers(array: Array) -> list[ScalarLike]:
    return np.ravel(np.asarray(array, dtype=float)).tolist() if is_plain(array) else list(jnp.ravel(array))


def as_vector(numbers: Iterable[ScalarLike]) -> np.ndarray:
    return namespace(values := list(numbers)).array(values, dtype=float)


def entries(model: Model) -> dict[str, ScalarLike]:
    """By path: a float, or a tracer where the leaf is being traced."""
    numbers = [number for leaf in jax.tree.leaves(model) for number in _numbers(leaf)]
    return dict(zip(model.entry_names(), numbers, strict=True))


def with_flat(model: M, vector: Float[Array | np.ndarray, "entries"]) -> M:
    leaves, structure = jax.tree.flatten(model)
    cuts = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]
    parts: Sequence[Array] = np.split(vector, cuts) if isinstance(vector, np.ndarray) else jnp.split(vector, cuts)
    shaped = [as_leaf(part.reshape(np.shape(leaf))) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def arbitrary(model: M) -> M:
    """The model at values that are always the same, and at which nothing cancels."""
    return with_flat(model, np.random.default_rng(0).uniform(0.1, 0.5, len(model.entry_names())))


def under(path: str, names: Iterable[str], apart: Collection[str] = ()) -> list[str]:
    """The entries that a path names: one, an array or a group. Those set `apart` count only where no others do."""
    found = [name for name in names if name == path or name.startswith((f"{path}[", f"{path}."))]
    return [name for name in found if name not in apart] or found


def expand(names: list[str], values: Mapping[str, object], apart: Collection[str] = ()) -> dict[str, float]:
    """One number an entry, from values that may be for whole arrays or groups: `beta`, `kappa[0]`, `loadings.FORD`."""
    expanded: dict[str, float] = {}
    for path, value in values.items():
        if not (own := under(path, names, apart)):
            raise unknown("parameter", path, names)
        try:
            xp = namespace(value)
            numbers = xp.broadcast_to(xp.asarray(value, dtype=float).ravel(), len(own))
        except (OverflowError, TypeError, ValueError):
            wanted = "a number" if len(own) == 1 else f"one number or {len(own)}"
            raise InputError(f"{path} takes {wanted}, not {value!r}.") from None
        expanded |= zip(own, _numbers(numbers), strict=True)
    return expanded


def paths(names: list[str], wanted: Iterable[str] | str) -> list[str]:
    """The entries under these paths."""
    return list(expand(names, dict.fromkeys([wanted] if isinstance(wanted, str) else wanted, 0.0)))


def with_entries(model: M, values: Mapping[str, object]) -> M:
    """The model with the values at these paths replaced."""
    current = entries(model)
    return with_flat(model, as_vector((current | expand(list(current), values)).values()))


def filled(model: M, values: Mapping[str, float], *, replace: bool = False) -> M:
    """The model with entries taken from those of the same name in `values`: all, or only those with no value yet."""
    merged = [values.get(name, own) if replace or np.isnan(own) else own for name, own in entries(model).items()]
    return with_flat(model, as_vector(merged))


def require_model(model: Model) -> None:
    if isinstance(getattr(model, "model", None), Model):
        raise InputError(
            "Expected a model, and this is a fit. Use its own fit.price(...) or fit.scenarios(...), or pass fit.model."
        )
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as termjax.models.Cascade(...) or load_model(...), not {model!r}.")


def require_values(model: Model, warns: bool = True) -> None:
    """Refuse a model with a parameter missing. Under a transformation there is nothing to look at.

    A caller that may yet refuse the values, and say why, `warns` of their bounds itself once it has a result.
    """
    require_model(model)
    if is_plain(model) and not np.isfinite(values := flat(model)).all():
        missing = np.array(model.entry_names())[~np.isfinite(values)]
        raise InputError(f"{model.name} has no value for {listing(missing)}. Pass them, or fit the model first.")
    if warns:
        warn_if_outside(model)


@jit(optimise=False)
def _bounds(shell: Model, rows: Float[Array, "rows entries"]) -> Float[Array, "2 rows entries"]:
    def at(values: Array) -> Array:
        limits = ranges(with_flat(shell, values))
        return jnp.stack([limits.lower, limits.upper]).astype(float)

    return jax.vmap(at, out_axes=1)(rows)


def is_outside(values: Array, lower: Array, upper: Array, lenient: np.ndarray | bool = True) -> Array:
    slack = 1e-12 + SLACK * abs(values) * lenient
    return (values < lower - slack) | (values > upper + slack)


def warn_if_outside(model: Model, rows: np.ndarray | None = None) -> None:
    """Of the model, or of it at each row of values. No fit could end there, and a formula may hide a wrong sign."""
    if not is_plain(model := detached(model)):
        return
    rows = flat(model)[None] if rows is None else rows
    with compat.eagerly():
        lower, upper = np.asarray(_bounds(model, rows))
    if (outside := is_outside(rows, lower, upper)).any():
        names, firsts = model.entry_names(), outside.argmax(axis=0)
        found = (
            f"{names[i]} is {rows[row, i]:g} (from {lower[row, i]:g} to {upper[row, i]:g})"
            for i, row in enumerate(firsts)
            if outside[row, i]
        )
        warn(
            f"Outside the bounds that {model.name} declares: {listing(found, 6)}. The result is what the formulas give "
            "there, and may mean nothing. Check the signs and the units."
        )


def ranges(model: Model) -> Range:
    """Every entry's range, as a `Range` of flat vectors. Those that do not depend on parameters are NumPy's."""
    by_field = {name: declared.range for name, declared in declarations(model).items()} | model.constraints()
    leaves = jax.tree_util.tree_leaves_with_path(model)

    def gathered(attribute: str) -> Array:
        parts = [(getattr(by_field.get(path[0].name, Range()), attribute), np.shape(leaf)) for path, leaf in leaves]
        xp = jnp if any(isinstance(part, jax.Array) for part, _ in parts) else np
        return xp.concatenate([xp.broadcast_to(xp.asarray(part), shape).ravel() for part, shape in parts])

    return Range(*(gathered(attribute) for attribute in ("lower", "upper", "scale", "centre", "free")))


def as_declared(model: Model, attribute: str) -> dict[str, float]:
    """Each entry's declared `start` or `default`."""
    values = {}
    for name, field in declarations(model).items():
        is_present = any(map(np.size, jax.tree.leaves(getattr(model, name))))
        if is_present and (is_array(getattr(model, name)) or np.isscalar(getattr(field, attribute))):
            values[name] = getattr(field, attribute)
    return expand(model.entry_names(), values)


@functools.lru_cache(maxsize=256)
def _free(structure: Structure) -> np.ndarray:
    return structure.found_by(lambda model: np.asarray(ranges(model).free))


def free_by_default(model: Model) -> np.ndarray:
    return _free(structure_of(model)).astype(bool)


def blank(model: M) -> M:
    """The model as it is before a fit: only what it holds by default keeps its value."""
    defaults = as_declared(model, "default")
    unset = [defaults.get(name, np.nan) for name in model.entry_names()]
    return with_flat(model, np.where(free_by_default(model), unset, flat(model)))


def started(model: Model, fix: Mapping[str, object] | None = None) -> Model:
    """The model with `fix` applied, and the usual starting value for any entry that has none."""
    require_model(model)
    guessed = expand(model.entry_names(), model.guess(Sample((), np.empty((0, 0)), np.empty(0)))[0])
    return with_entries(filled(filled(model, as_declared(model, "start")), guessed), fix or {})
