"""The search on a plain function, carried out one request at a time."""

import jax
import jax.numpy as jnp
import numpy as np

from termjax.estimation.likelihood import Evaluation
from termjax.estimation.search.policy import POLICY, Evaluate
from termjax.estimation.search.remedies import Terrain
from termjax.estimation.search.rounds import Evaluator


def evaluator(residuals, extra=lambda _: 0.0, at_floor=False):
    def value(u):
        return jnp.sum(residuals(u) ** 2) / 2 + extra(u)

    @jax.jit
    def at(u):
        seen, none = residuals(u), jnp.ones((2, 1))
        return Evaluation(
            *jax.value_and_grad(value)(u), seen, jnp.array(at_floor), u, -(seen**2) / 2, none, none, u[:0]
        )

    return at


def objective(at):
    return Evaluator(lambda u: at(u)[:2], lambda u, offsets: jax.vmap(at)(u + offsets)[2:4])


def terrain(bounded=(0, 0), equivalents=lambda _hook, _entries: np.zeros((0, 2))):
    """Of one parameter and one noise."""
    return Terrain(np.array(bounded), np.array([False, True]), False, equivalents)


def searched(at, *starts, policy=POLICY, budget=None, **ground):
    return carried_out(policy.search(terrain(**ground), np.array(starts, dtype=float), budget), at)


def carried_out(steps, at):
    after = jax.jit(lambda state: POLICY.rounds.after(objective(at), state))

    def answer(request):
        if isinstance(request, Evaluate):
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
