"""One estimation, from its objective to its record, and the two ways to run it."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from termjax.errors import InputError
from termjax.estimation.covariance import covariances
from termjax.estimation.objective import Objective
from termjax.estimation.padding import Padding, Shape, pad
from termjax.estimation.record import Estimate, Found
from termjax.estimation.remarks import not_finite, remarks
from termjax.estimation.search.lanes import in_lanes, lanes_for
from termjax.estimation.search.policy import POLICY, Evaluate, Policy, Steps
from termjax.estimation.search.remedies import SAME_PEAK, Board, terrain_of
from termjax.estimation.search.threads import Report, in_threads
from termjax.estimation.status import Status, is_converged, status_text
from termjax.flags import worded
from termjax.modelling.capabilities import Interchangeable
from termjax.modelling.model import in_both_modes


def _priors(
    objective: Objective, z_scores: np.ndarray, shares: dict[str, np.ndarray], reported: str
) -> dict[str, dict[str, float]]:
    """A prior's weight is the derivative of its target's estimate with respect to its mean.

    That can pass one where the likelihood alone curves up. The prior then decides it wholly, and the weight is one.
    """
    if (priors := objective.space.priors) is None:
        return {}
    weights = shares["hessian" if np.isfinite(shares["hessian"]).all() else reported]
    columns = {
        "mean": priors.means,
        "deviation": priors.deviations,
        "estimate": priors.means + priors.deviations * z_scores,
        "std_error": priors.deviations * np.sqrt(shares[reported]),
        "weight": np.minimum(weights, 1.0),
    }
    return {
        name: {key: float(column[i]) for key, column in columns.items()} for i, name in enumerate(objective.prior_names)
    }


def searched(objective: Objective, policy: Policy = POLICY) -> Steps[Board]:
    terrain = terrain_of(objective.space, objective.bounded)
    return policy.search(terrain, objective.starts, objective.options.max_evaluations)


def _estimation(objective: Objective, policy: Policy) -> Steps[Estimate]:
    board = yield from searched(objective, policy)
    search, values = board.best.standing, board.reached.standing.value[board.usable]
    if int(search.status) == Status.NOT_FINITE:
        (first,) = yield [Evaluate(objective.starts[0], lambda seen: seen.z_scores)]
        if lacking := [name for name, miss in zip(objective.prior_names, first, strict=True) if not np.isfinite(miss)]:
            raise InputError(
                f"{lacking[0]} has a prior, but no finite value at the start. Does the model revert to a mean?"
            )
        raise not_finite(objective.space.model_at(objective.space.values), objective.problem, "The starting values")
    (final,) = yield [Evaluate(board.best.x)]
    model, errors, names = objective.space.model_at(final.entries), objective.space.errors, objective.free_names
    met = model.coinciding() if isinstance(model, Interchangeable) else {}
    met = {name: head for name, head in met.items() if name in names and head in names}
    places = {names.index(name): names.index(head) for name, head in met.items()}
    found = yield from covariances(board.best, objective.bounded, list(objective.space.free), final.states, places)
    usable = [
        kind for kind in (objective.options.covariance, "outer-product") if np.isfinite(found.matrices[kind]).any()
    ]
    reported = (usable or [objective.options.covariance])[0]
    notes = [*model.cautions(objective.sample), *objective.notes, *remarks(objective, final, found, reported, met)]
    if len(values) > 1:
        reached = np.sum(values < values[board.reached.rank[board.usable].argmin()] + SAME_PEAK)
        how = ", once their factors were put in another order" if board.reordered else ""
        notes.append(f"{reached} of {len(values)} starts reached this likelihood{how}.")
    assert not isinstance(objective.given, Found)
    return Estimate(
        model=in_both_modes(model),
        panel=objective.panel,
        options=objective.options,
        given=objective.given,
        converged=bool(is_converged(search.status)),
        at_kink=int(search.status) == Status.AT_KINK,
        status=status_text(search.status, search.distance, search.evaluations),
        notes=tuple(map(worded, notes)),
        evaluations=int(search.evaluations),
        noise_values=dict(zip(objective.names[-errors:], final.entries[-errors:].tolist(), strict=True)),
        free_names=tuple(objective.free_names),
        bound_names=tuple(np.array(objective.free_names)[found.at_bound].tolist()),
        covariances=found.matrices,
        covariance_type=reported,
        loglik_values=final.logliks,
        state_values=final.states,
        fitted_values=final.fitted,
        priors=_priors(objective, final.z_scores, found.of_priors, reported),
        whole_covariances=found.whole,
        state_slopes=found.state_slopes,
        influences=found.influences,
        _standardised=final.standardised,
    )


def estimate(
    objective: Objective, report: Report, threads: int, shape: Shape | None = None, policy: Policy = POLICY
) -> Estimate:
    """On a CPU. `shape` is one to pad the panel to, so that it shares a compilation."""
    report("compiling")
    return in_threads(_estimation(objective, policy), pad(objective, shape), policy.rounds, report, threads)


def estimates(
    members: Sequence[tuple[Objective, Padding]],
    devices: Sequence[jax.Device],
    memory: float,
    policy: Policy = POLICY,
    report: Report = lambda _: None,
) -> Iterator[tuple[int, Estimate | Exception]]:
    """Under `vmap`, within `memory` bytes a device: each member's position and its outcome, as they finish."""
    objectives, paddings = zip(*members, strict=True)
    searches = sum(len(one.starts) for one in objectives)
    lanes, evaluating = lanes_for(policy.rounds, paddings[0].padded, searches, devices, memory)
    return in_lanes([_estimation(objective, policy) for objective in objectives], paddings, lanes, evaluating, report)
