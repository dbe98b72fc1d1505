"""Checks on whether a posterior's chains have found it."""

import math
from collections.abc import Callable

import numpy as np

from termjax.analysis.posterior.diagnostics import mixing
from termjax.estimation.sampling.record import Sampled, Settings

MOST_R_HAT, FEWEST_EFFECTIVE, MOST_DIVERGENT = 1.01, 400, 0.01
_MATTERS = 0.05  # another peak's share of the mass
_SURER = 0.95  # a rate of acceptance
_MOST_GROWTH = 8  # of the draws that a remedy asks for


def _flags(draws: int, settings: Settings) -> str:
    """With each setting that is not the default, since chains go on only under their own."""
    others = {name: value for name, value in settings._asdict().items() if value != Settings._field_defaults[name]}
    flags = "".join(f" --{name.replace('_', '-')} {value}" for name, value in others.items())
    return f"`--draws {draws}{flags}`"


def _more_draws(posterior: Sampled, growth: float) -> str:
    wanted = posterior._draws.values.shape[1] * np.clip(growth, 2, _MOST_GROWTH)
    return _flags(1000 * math.ceil(wanted / 1000), posterior._draws.settings)


def second_peak(posterior: Sampled) -> str | None:
    """One that holds some of the chains and not the others, or that the search found and no chain visited."""
    draws, names = posterior._draws, posterior.free_names
    lowest, highest = np.quantile(draws.values, [0.05, 0.95], axis=1)
    spread = np.median(highest - lowest, axis=0) + np.finfo(float).tiny
    gaps = (lowest.max(axis=0) - highest.min(axis=0)) / spread
    if gaps.max() > 0:
        best, place = draws.log_density.mean(axis=1).argmax(), gaps.argmax()
        centres = np.median(draws.values[..., place], axis=1)
        found = f"The chains have settled apart, with {names[place]} near {centres.min():.3g} and {centres.max():.3g}"
        centre = centres[best]
    else:
        rivals = [rival for rival in draws.rivals if rival.share > _MATTERS]
        beyond = [np.maximum(draws.pooled.min(0) - r.values, r.values - draws.pooled.max(0)) / spread for r in rivals]
        if not (missed := [(rival, own.argmax()) for rival, own in zip(rivals, beyond, strict=True) if own.max() > 0]):
            return None
        rival, place = max(missed, key=lambda pair: pair[0].share)
        centre = np.median(draws.pooled[:, place])
        found = (
            f"No chain visited another peak, with {names[place]} at {rival.values[place]:.3g} and not {centre:.3g}, "
            f"which may hold {rival.share:.0%} of the posterior. A fit with more `--starts` may end there"
        )
    return (
        f"{found}. The draws do not weigh the peaks rightly, so do not rely on the bands of what differs between them. "
        f"If you can rule one out, fit again with a prior such as `--prior {names[place]}={centre:.4g},"
        f"{spread[place]:.3g}`. Otherwise sample each in that way, and report both."
    )


def r_hat(posterior: Sampled) -> str | None:
    if (values := mixing(posterior).r_hat).max() < MOST_R_HAT:
        return None
    return (
        f"The chains disagree: R-hat is {values.max():.3f} for {values.idxmax()}, and should be under {MOST_R_HAT}. Do "
        f"not rely on the draws yet. Go on with {_more_draws(posterior, (values.max() - 1) / (MOST_R_HAT - 1) * 2)}."
    )


def effective_draws(posterior: Sampled) -> str | None:
    if (sizes := mixing(posterior).ess).min() >= FEWEST_EFFECTIVE:
        return None
    return (
        f"The draws of {sizes.idxmin()} are worth only {sizes.min():.0f} independent ones, and the ends of a band need "
        f"{FEWEST_EFFECTIVE}. Go on with {_more_draws(posterior, 1.5 * FEWEST_EFFECTIVE / max(sizes.min(), 1.0))}."
    )


def divergences(posterior: Sampled) -> str | None:
    if (share := posterior._draws.divergent.mean()) < MOST_DIVERGENT:
        return None
    if posterior._draws.settings.target_accept < _SURER:
        flags = _flags(posterior._draws.values.shape[1], posterior._draws.settings._replace(target_accept=_SURER))
        remedy = f"Take shorter steps, with {flags}"
    else:
        remedy = (
            "Steps are short already. Fit again with a prior on whatever is at a bound or not identified, or fix it"
        )
    return (
        f"{share:.1%} of the transitions diverged, so the chains may miss a part of the posterior. Do not rely on its "
        f"tails. {remedy}."
    )


#: In place of the texts of a fit's checks that speak of its standard errors.
REWORDED = {
    "persistent-errors": "Pricing errors persist more than the fit allows for, so the posterior is too narrow. "
    "Do not rely on its bands. Fit again with `--persistence common`."
}
CHECKS: dict[str, Callable[[Sampled], str | None]] = {
    "second-peak": second_peak,
    "r-hat": r_hat,
    "effective-draws": effective_draws,
    "divergences": divergences,
}
