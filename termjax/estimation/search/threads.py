"""The driver for a CPU: Python loops around the one compiled likelihood, with independent requests in threads."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from termjax import compat
from termjax.compiling.programs import Jitted
from termjax.estimation.likelihood import Evaluation, evaluate
from termjax.estimation.padding import Padding
from termjax.estimation.search.descent import Descent
from termjax.estimation.search.policy import Evaluate, Optimise, Steps
from termjax.estimation.search.rounds import Evaluator, Rounds, Search, Start
from termjax.tracing import T

Report = Callable[[str], None]
_bound = cast(Jitted, evaluate).bound


def on_this_device(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread to call. JAX keeps its default device by thread."""
    device = compat.setting("jax_default_device")

    def there(*arguments: object) -> T:
        with jax.default_device(device):
            return function(*arguments)

    return there


def in_threads(
    steps: Steps[T], padding: Padding, rounds: Rounds, report: Report = lambda _: None, threads: int = 1
) -> T:
    """Carry out the steps. The threads serve the starts, and within each the points of its information matrices."""
    spaces = padding.padded.space, padding.padded.space.relaxed()
    spaces, problem = jax.device_put((spaces, padding.padded.problem), compat.setting("jax_default_device"))
    places, stopped = padding.padded.places, threading.Event()

    like = padding.spread(np.zeros(len(places))), np.True_
    compiled = functools.cache(lambda relaxed: _bound(spaces[relaxed], problem, like=like))

    def at(relaxed: bool, u: Array, sloped: bool = True) -> Evaluation:
        if stopped.is_set():
            raise CancelledError
        return compiled(relaxed)(padding.spread(u), np.bool_(sloped))

    def slope(relaxed: bool, u: Array) -> tuple[Array, np.ndarray]:
        seen = at(relaxed, u)
        return seen.value, np.asarray(seen.gradient)[places]

    @on_this_device
    def residuals_at(relaxed: bool, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen = at(relaxed, u, sloped=False)
        return np.asarray(seen.residuals), np.asarray(seen.at_floor)

    def residuals_around(relaxed: bool, u: Array, offsets: np.ndarray) -> list[np.ndarray]:
        found = each_point(functools.partial(residuals_at, relaxed), np.asarray(u) + offsets)
        return [np.stack(part) for part in zip(*found, strict=True)]

    def optimised(request: Optimise) -> Start | Search:
        def while_loop(going: Callable, step: Callable, descent: Descent) -> Descent:
            while going(descent):
                descent = step(descent)
                report(f"{request.label}log-likelihood {-float(descent.best.value):.3f}")
            return descent

        relaxed = request.relaxed
        evaluator = Evaluator(
            functools.partial(slope, relaxed), functools.partial(residuals_around, relaxed), while_loop
        )
        while request.goes_on():
            request = request._replace(state=rounds.after(evaluator, request.state))
        return request.state

    @on_this_device
    def answer(request: Optimise | Evaluate) -> object:
        if isinstance(request, Optimise):
            return optimised(request)
        report(request.label)
        return request.keep(padding.trimmed(at(False, request.u, request.sloped)))

    # Two pools, since searches that filled one would wait for ever on the points that they had queued in it.
    with ThreadPoolExecutor(threads) as for_points, ThreadPoolExecutor(threads) as for_requests:
        each_point: Callable = for_points.map if threads > 1 else map
        try:
            requests = next(steps)
            if threads > 1 and isinstance(first := requests[0], Optimise) and isinstance(first.state, Start):
                ahead = functools.partial(for_points.submit, on_this_device(rounds.compile_ahead), first.state)
                _bound(spaces[first.relaxed], problem, like=like, meanwhile=ahead)
            while True:
                each: Callable = for_requests.map if min(threads, len(requests)) > 1 else map
                requests = steps.send(list(each(answer, requests)))
        except StopIteration as end:
            return end.value
        finally:
            stopped.set()  # Ctrl-C reaches this thread alone
