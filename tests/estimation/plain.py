"""The search on a plain function, carried out one request at a time."""

import types

import jax
import jax.numpy as jnp
import numpy as np

from termjax.estimation.likelihood import Evaluation
from termjax.estimation.record import Options
from termjax.estimation.search.policy import POLICY, Probe
from termjax.estimation.search.rounds import Objective


def evaluator(residuals, extra=lambda _: 0.0, at_floor=False):
    def value(u):
        return jnp.sum(residuals(u) ** 2) / 2 + extra(u)

    @jax.jit
    def at(u):
        seen, none = residuals(u), jnp.ones((2, 1))
        return Evaluation(*jax.value_and_grad(value)(u), (seen, jnp.array(at_floor)), u, -(seen**2) / 2, none, none)

    return at


def objective(at):
    return Objective(lambda u: at(u)[:2], lambda u, offsets: jax.vmap(at)(u + offsets).sounding)


def setup(*starts, bounded=(0, 0), budget=None):
    """Of one parameter and one noise, in a model that has no equivalents."""
    model = types.SimpleNamespace(reordered=list, normalised=lambda: np.zeros(0))
    space = types.SimpleNamespace(
        free=(0, 1),
        noises=1,
        is_noise=np.array([False, True]),
        unpack=lambda entries: [model],
        with_model=lambda *_: (None, False),
    )
    options, starts = Options(max_evaluations=budget), [np.array(one, dtype=float) for one in starts]
    return types.SimpleNamespace(options=options, bounded=np.array(bounded), names="ab", space=space, starts=starts)


def carried_out(steps, at):
    after = jax.jit(lambda state: POLICY.rounds.after(objective(at), state))

    def answer(request):
        if isinstance(request, Probe):
            return request.keep(jax.device_get(at(request.u)))
        while request.goes_on():
            request = request._replace(state=after(request.state))
        return request.state

    try:
        requests = next(steps)
        while True:
            requests = steps.send([answer(one) for one in requests])
    except StopIteration as end:
        return end.value
