"""From the sampler's positions to what is reported: parameters in normal form, and their priors in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.parameter_space import Space
from termjax.estimation.sampling.density import Density, in_natural_units, weak_priors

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
def _weak_priors(space: Space, entries: Float[Array, "entries"]) -> tuple[Array, ...]:
    """Those of `weak_priors`; whether the one bound is an upper one; and whether the prior moves with the entries."""
    limits = space.limits(entries)
    slopes = jax.jacfwd(lambda values: jnp.stack(weak_priors(space.limits(values))[1:]))(entries)
    return *weak_priors(limits), limits.lower == -np.inf, (slopes[..., np.array(space.free)] != 0).any(axis=(0, 2))


def described_priors(density: Density, entries: np.ndarray) -> tuple[list[str], list[float]]:
    """For each free entry, its prior at these `entries`; and the width of one that is uniform, or else zero."""
    bounds, location, scale, is_upper, moves = map(np.asarray, _weak_priors(density.space, entries))
    stated, texts, widths = density.space.priors, [], []
    for place, is_weak in zip(density.space.free, np.asarray(density.is_weak), strict=True):
        if stated is not None and not is_weak:
            own = stated.targets.index(place)
            text = f"normal({stated.means[own]:.4g}, {stated.deviations[own]:.4g})"
        elif bounds[place] == 2:
            text = f"uniform({location[place]:.4g}, {location[place] + scale[place]:.4g})"
        elif bounds[place]:
            text = f"{location[place]:.4g} {'-' if is_upper[place] else '+'} half-t({scale[place]:.3g})"
        else:
            text = f"t({location[place]:.4g}, {scale[place]:.3g})"
        texts.append(text + ", which moves with the others" * bool(is_weak and moves[place]))
        widths.append(float(scale[place]) if is_weak and bounds[place] == 2 else 0.0)
    return texts, widths
