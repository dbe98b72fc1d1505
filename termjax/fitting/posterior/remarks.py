"""What the reader of a posterior should know."""

from collections.abc import Iterator

import numpy as np

from termjax.estimation.record import Estimate
from termjax.estimation.reported import trusted_kind
from termjax.estimation.sampling.density import Density
from termjax.estimation.state_space import filter_name
from termjax.modelling.structure import shape_of

_TOO_NARROW = 1.5  # a robust standard error over the Hessian's


def approximations(fit: Estimate) -> list[str]:
    """Why the filter's likelihood is not the model's own, if it is not."""
    reasons = {
        "the quotes are not linear in the factors": filter_name(fit.model, fit.panel, "unscented") != "exact Kalman",
        "the filter discounts outliers": fit.options.filter == "robust",
        "the factors are not Gaussian": not shape_of(fit.model, "physical").gaussian,
        "the volatility follows the filter's own estimates": bool(fit.options.volatility),
    }
    return [reason for reason, holds in reasons.items() if holds]


def _robust_ratios(fit: Estimate) -> tuple[float, float, str] | None:
    """Each robust standard error over the Hessian's: the median, the most, and whose that is."""
    kind = "newey-west" if trusted_kind(fit) == "newey-west" else "sandwich"
    robust, plain = (np.diag(fit.covariances[own]) for own in (kind, "hessian"))
    if not (known := np.isfinite(robust) & (plain > 0)).any():
        return None
    ratios = np.sqrt(robust[known] / plain[known])
    return float(np.median(ratios)), float(ratios.max()), np.array(fit.free_names)[known][ratios.argmax()]


def remarks(fit: Estimate, density: Density) -> Iterator[str]:
    ratios, cost = _robust_ratios(fit), ""
    if ratios is not None:
        cost = (
            f" The fit's robust standard errors are {ratios[0]:.2g} times the Hessian's at the median, and "
            f"{ratios[1]:.2g} times for {ratios[2]}. The posterior may be too narrow by as much."
        )
    if reasons := approximations(fit):
        yield (
            f"This is a quasi-posterior: {' and '.join(reasons)}, so the filter takes each date's forecast errors for "
            f"normal when they are not. It keeps any bias of the estimates, and its bands may cover too little.{cost}"
        )
    elif ratios is not None and ratios[1] > _TOO_NARROW:
        yield f"A posterior takes the model as true, and these quotes' errors are not as it assumes.{cost}"
    if density.reversion is not None and density.reversion.lifted:
        yield "The prior on kappa is confined to matrices under which every factor reverts."
    if fit.given is not None:
        yield "The earlier stage's parameters are held at their estimates, so no band carries their uncertainty."
