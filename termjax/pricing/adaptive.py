"""The Riccati equations by `diffrax.diffeqsolve`, under a `Solver` of the user's choice."""

import dataclasses
import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from termjax.dynamics.law import Dynamics
from termjax.pricing.measurement import Loading
from termjax.pricing.riccati import Solution, as_vectors
from termjax.pricing.solver import Solver, term_count


def _by_jacobian(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """A function with forward derivatives alone in its first argument, which is short, given reverse ones too."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda *inputs: (function(*inputs),) * 2, has_aux=True)(*primals)
        return value, jacobian @ tangents[0]

    return wrapped


def _in_pairs(array: Array) -> Array:
    """The real parts and then the imaginary ones, along the last axis. diffrax vouches for real numbers alone."""
    return jnp.concatenate([array.real, array.imag], axis=-1)


def _as_complex(pairs: Array) -> Array:
    return jax.lax.complex(*jnp.split(pairs, 2, axis=-1))


def integrate(
    solver: Solver,
    dynamics: Dynamics,
    times: np.ndarray,
    horizons: np.ndarray,
    discount: Loading,
    terminal: Loading,
    payoff: Loading | None = None,
) -> Solution:
    """As `riccati.integrate`. Each curve takes its own steps to its own horizon, and so fails alone."""
    start, slopes, unflatten = as_vectors(terminal, payoff)
    rates, _, as_rate = as_vectors(discount, None)
    pack, unpack = (_in_pairs, _as_complex) if jnp.iscomplexobj(start) else (jnp.asarray, jnp.asarray)

    def field(_time: Array, state: Array, given: tuple[Dynamics, Array]) -> Array:
        return pack(slopes(given[0], as_rate(unpack(given[1]))[0], unpack(state)))

    method, term = solver.method, diffrax.ODETerm(field)  # type: ignore[arg-type]
    terms: diffrax.AbstractTerm = term
    if term_count(method) == 2:  # the first is the explicit one, and it is the whole field that may be stiff
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda _time, state, _given: jnp.zeros_like(state)), term)
        # In diffrax 0.7.2, KenCarp rejects most steps with its default root finder.
        if isinstance(getattr(method, "root_finder", None), diffrax.VeryChord):
            method = dataclasses.replace(method, root_finder=diffrax.with_stepsize_controller_tols(optimistix.Chord)())
    if not isinstance(method, diffrax.AbstractAdaptiveSolver):
        method = diffrax.HalfSolver(method)
    nodes, places = np.unique(times, return_inverse=True)

    def solve(unravel: Callable, inputs: Array, ends: Float[Array, "nodes"]) -> Float[Array, "nodes size"]:
        first, given = unravel(inputs)
        # Steps end on the times asked for, since the tolerances say nothing of the interpolation between them.
        steps = diffrax.ClipStepSizeController(diffrax.PIDController(solver.rtol, solver.atol), step_ts=ends)
        options = {"adjoint": solver.adjoint, "max_steps": solver.max_steps, "saveat": diffrax.SaveAt(ts=ends)}
        return diffrax.diffeqsolve(
            terms, method, 0.0, ends[-1], None, first, given, stepsize_controller=steps, throw=False, **options
        ).ys

    def curve(ends: Array, first: Array, rate: Array) -> Array:
        inputs, unravel = ravel_pytree((first, (dynamics, rate)))
        path: Callable = functools.partial(solve, unravel)
        return (_by_jacobian(path) if isinstance(solver.adjoint, diffrax.ForwardMode) else path)(inputs, ends)

    # Hidden from XLA's simplifier, which goes in circles on these constants and says so on the terminal.
    ends = jax.lax.optimization_barrier(np.minimum(nodes, horizons[:, None]))
    path = jax.vmap(curve)(ends, pack(start), pack(rates))[:, places]
    return jax.vmap(jax.vmap(unflatten))(unpack(path + jnp.where(jnp.isfinite(path), 0.0, jnp.nan)))
