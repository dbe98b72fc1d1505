"""How a search ended: a code that survives `vmap`, and its text."""

import enum

from jaxtyping import Array

from termjax.flags import worded

FEWEST_DATES = 10
POLISHED = 1e-5  # standard errors: where Newton steps must end, if the likelihood is smooth


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    AT_KINK = 2
    STALLED = 3
    OUT_OF_EVALUATIONS = 4
    NOT_FINITE = 5
    TOO_LITTLE_DATA = 6
    EARLIER_STAGE = 7


def is_converged(status: Array) -> Array:
    return (status == Status.CONVERGED) | (status == Status.AT_KINK)


def status_text(status: Array, distance: Array, evaluations: Array) -> str:
    away = f"{float(distance):.2g} standard errors from a stationary point"
    text = {
        Status.CONVERGED: "converged: the gradient is zero to within 0.01 standard errors",
        Status.AT_KINK: "converged at a kink, where a factor meets its floor: the gradients around the estimate cancel",
        Status.STALLED: f"not converged: no step improves the likelihood, {away}. Try several starts (`--starts 5`), "
        "or hold a weakly identified parameter (`--fix`)",
        Status.OUT_OF_EVALUATIONS: f"not converged: stopped after {int(evaluations)} evaluations, {away}. "
        "Fit again from this result, or raise `--max-evaluations`",
        Status.NOT_FINITE: "not converged: the likelihood is not finite at the start. Check the units of the quotes, "
        "and that every starting or fixed value is within its bounds. On plain numbers, fit names the cause",
        Status.TOO_LITTLE_DATA: f"not converged: it needs quotes on at least {FEWEST_DATES} dates that any earlier "
        "stage covers, more quotes than parameters, and quotes that move. Use a longer period",
        Status.EARLIER_STAGE: "not converged, since the earlier stage has not. See its own status",
    }
    return worded(text[Status(int(status))])
