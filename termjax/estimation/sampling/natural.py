"""From the sampler's positions to what is reported: parameters in normal form, and their priors in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.parameter_space import Space
from termjax.estimation.sampling.density import Density, WeakPriors, in_natural_units

_AT_ONCE = 1024  # draws, so that any number shares one compilation
_SAME_PRIOR = 1e-9


def _normal_form(space: Space, entries: Array) -> Array:
    """Unless that would break a hold or a tie, or change what a stated prior means."""
    values, is_allowed = space.with_model(entries, space.model_at(entries).normalised())
    change = jnp.sum(space.z_scores(values) ** 2) - jnp.sum(space.z_scores(entries) ** 2)
    return jnp.where(is_allowed & (jnp.abs(change) < _SAME_PRIOR), values, entries)


@jit(optimise=False)
def _normal_forms(space: Space, entries: Float[Array, "draws entries"]) -> Float[Array, "draws entries"]:
    return jax.vmap(_normal_form, (None, 0))(space, entries)


def in_normal_form(density: Density, positions: Float[np.ndarray, "draws free"]) -> tuple[np.ndarray, ...]:
    """Each one's entries, its log prior, and the log of its Jacobian."""
    padded = np.pad(positions, ((0, -len(positions) % _AT_ONCE), (0, 0)), mode="edge")
    blocks = [in_natural_units(density, block) for block in padded.reshape(-1, _AT_ONCE, positions.shape[1])]
    entries, *logs = (np.concatenate(part)[: len(positions)] for part in zip(*blocks, strict=True))
    try:
        entries = np.concatenate([_normal_forms(density.space, block[0]) for block in blocks])[: len(positions)]
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # the model's hook needs plain numbers
        entries = np.array([_normal_form(density.space, row) for row in entries])
    return entries, *logs


@jit(optimise=False)
def _weak_priors(space: Space, entries: Float[Array, "entries"]) -> tuple[WeakPriors, Array, Array]:
    """And each entry's upper bound, and whether its prior moves with the others."""
    slopes = jax.jacfwd(lambda values: jnp.stack(WeakPriors.of(space.limits(values))[:2]))(entries)
    limits, moves = space.limits(entries), (slopes[..., np.array(space.free)] != 0).any(axis=(0, 2))
    return WeakPriors.of(limits), jnp.asarray(limits.upper), moves


def _in_words(prior: WeakPriors, upper: float) -> str:
    if prior.is_uniform:
        return f"uniform({prior.location:.4g}, {upper:.4g})"
    if not prior.is_folded:
        return f"t({prior.location:.4g}, {prior.scale:.3g})"
    if prior.location == upper:
        return f"{upper:.4g} - half-t({prior.scale:.3g})"
    return f"{prior.location:.4g} + half-t({prior.scale:.3g})" + f", up to {upper:.4g}" * bool(upper < np.inf)


def described_priors(density: Density, entries: np.ndarray) -> tuple[list[str], list[float]]:
    """For each free entry, its prior at these `entries`; and the width of one that is uniform, or else zero."""
    priors, upper, moves = jax.device_get(_weak_priors(density.space, entries))
    stated, texts, widths = density.space.priors, [], []
    for place, is_weak, gap in zip(density.space.free, *jax.device_get((density.is_weak, density.gaps)), strict=True):
        if is_weak and gap > 1:
            texts.append(f"uniform(0, {upper[place] ** gap:.3g}) across its usual gap of {gap:g} rows")
            widths.append(0.0)
        elif stated is None or is_weak:
            prior = WeakPriors(*(part[place] for part in priors))
            texts.append(_in_words(prior, upper[place]) + ", which moves with the others" * bool(moves[place]))
            widths.append(float(prior.scale * prior.is_uniform))
        else:
            own = stated.targets.index(place)
            texts.append(f"normal({stated.means[own]:.4g}, {stated.deviations[own]:.4g})")
            widths.append(0.0)
    return texts, widths
