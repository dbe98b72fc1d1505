"""The second pass over a fit's prices of risk."""

import dataclasses

from termjax.errors import InputError, listing
from termjax.fitting.fit import fit as fit_again
from termjax.fitting.result import Fit
from termjax.models.entries import expand


def prune_prices_of_risk(fit: Fit, threshold: float = 1.0, *, progress: bool | None = None) -> Fit:
    """Fit again, with each price of risk whose |t| is below `threshold` held at zero, as Filipović and Trolle do.

    One that the data do not identify counts as below it. If there is none to hold, the same fit is returned.
    """
    if not isinstance(fit, Fit):
        raise InputError("The second pass takes the result of a first: pass it a Fit.")
    model, table = fit.model, fit.parameters
    names = model.entry_names()
    present = [path for path in model.prices_of_risk if getattr(model, path, True) is not None]
    estimated = [name for name in expand(names, dict.fromkeys(present, 0.0)) if name in fit.free_names]
    weak = [name for name in estimated if name not in fit.bound_names and not abs(table.t[name]) >= threshold]
    if not weak:
        return fit
    options = vars(fit.options) | {"fix": fit.options.fix | dict.fromkeys(weak, 0.0), "starts": 1}
    second = fit_again(model, fit.panel, given=fit.given, start=fit, progress=progress, **options)  # type: ignore[arg-type]
    note = (
        f"Held at zero after a first pass with |t| below {threshold:g}: {listing(weak)}. That cost "
        f"{fit.loglik - second.loglik:.2f} of log-likelihood, and the standard errors ignore the selection."
    )
    return dataclasses.replace(second, notes=(*second.notes, note))
