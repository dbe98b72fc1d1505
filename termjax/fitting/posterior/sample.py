"""`Fit.sample`: from a fit to its draws, with the run saved as it goes."""

import dataclasses
import itertools
import math
import numbers
import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

import jax
import numpy as np
import scipy

from termjax import compat
from termjax.analysis.distributions import filtered_at, on_its_sample, require_reproduced
from termjax.compiling.programs import Jitted
from termjax.errors import InputError, checked_count, warn
from termjax.estimation.exact import exact_weights
from termjax.estimation.objective import Objective, revisited
from termjax.estimation.record import Estimate, all_entries
from termjax.estimation.sampling import nuts
from termjax.estimation.sampling.density import Density, from_search, value_and_slope
from termjax.estimation.sampling.natural import described_priors, in_normal_form
from termjax.estimation.sampling.peaks import Slope, peaks_of, scattered_starts
from termjax.estimation.sampling.record import Draws, Rival, Settings
from termjax.fitting import machine
from termjax.fitting.posterior import store
from termjax.fitting.posterior.remarks import approximations, remarks
from termjax.progress import progress_bar, progress_line

MOST_DRAWS, MOST_CHAINS, MOST_IN_ALL = 100_000, 1024, 1_000_000
FEWEST_DRAWS = FEWEST_WARMUP = 20
_BETWEEN_SAVES = 5.0  # seconds
_FIRST_ROUND = 5  # transitions
_SAME_DENSITY = 1e-4


def checked_settings(draws: int, chains: int, warmup: int, seed: int, target_accept: float) -> Settings:
    length = checked_count(draws, "draws", FEWEST_DRAWS, MOST_DRAWS)
    length += checked_count(warmup, "warmup", FEWEST_WARMUP, MOST_DRAWS)
    if length * checked_count(chains, "chains", most=MOST_CHAINS) > MOST_IN_ALL:
        raise InputError(f"The chains can make at most {MOST_IN_ALL:,} draws in all, with their warm-up.")
    if not isinstance(target_accept, numbers.Real) or not 0.5 <= target_accept < 1:
        raise InputError(f"target_accept is at least 0.5 and below 1, such as 0.95, not {target_accept!r}.")
    return Settings(int(chains), int(warmup), checked_count(seed, "seed", 0, 2**63 - 1), float(target_accept))


def require_uncorrected(fit: Estimate) -> None:
    if fit._corrected:
        raise InputError(
            "The posterior rests on the likelihood and the priors, and would undo this fit's bias correction. "
            "Sample the fit from before it, as from `--method likelihood`."
        )


def _slope(density: Density) -> Slope:
    compiled = cast(Jitted, value_and_slope).bound(density, like=[np.zeros(len(density.space.free))])

    def slope(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(position)
        return float(value), np.asarray(gradient)

    return slope


def density_of(fit: Estimate, objective: Objective) -> Density:
    """Without the filter where the model is linear and Gaussian, and that gives the filter's likelihood.

    It does not where some factor has no shock of its own.
    """
    density = Density.of(objective, np.array(list(all_entries(fit).values())), fit.state_values)
    has_exact_quotes = exact_weights(fit.model, objective.panel.instruments) is not None
    if not (approximations(fit) or has_exact_quotes or objective.problem.slots is not None):
        quick = density.without_filter()
        position = np.asarray(from_search(quick, objective.starts[0]))
        entries, log_prior, log_jacobian = (part[0] for part in in_normal_form(quick, position[None]))
        expected = filtered_at(dataclasses.replace(fit, panel=objective.panel), entries).loglik
        if abs(_slope(quick)(position)[0] - log_prior - log_jacobian - expected) < 100 * _SAME_DENSITY:
            density = quick
    return jax.device_put(density, compat.setting("jax_default_device"))


def _started(objective: Objective, density: Density, settings: Settings, show: Callable[[str], None]) -> store.Run:
    slope = _slope(density)
    peaks = peaks_of(objective, density, slope, lambda text: show(f"finding the peaks, {text}"), machine.cores())
    if not peaks:
        raise InputError("The posterior has no finite density about these estimates. See the fit's status and checks.")
    values = in_normal_form(density, np.array([peak.position for peak in peaks]))[0][:, density.space.free]
    own, *others = peaks
    shares = [float(scipy.special.expit(other.log_mass - own.log_mass)) for other in others]
    rivals = [Rival(row, share) for row, share in zip(values[1:].tolist(), shares, strict=True)]
    trace = nuts.started(*scattered_starts(slope, own, settings.chains, settings.seed))
    return store.Run(trace, own.root @ own.root.T, rivals)


def _resumed(place: Path, fit: Estimate, density: Density, settings: Settings) -> store.Run | None:
    """A saved run counts if its density is still the same, which it is not once the quotes or the model change."""
    if (run := store.saved_run(place, fit, settings)) is not None:
        last = run.trace.at(0, -1)
        if abs(_slope(density)(last.position)[0] - last.density) < _SAME_DENSITY:
            return run
    if (place / store.FOLDER / store.CHAINS).exists():
        warn(f"The chains in {place} had other quotes, estimates, chains, warm-up, seed or target. These start afresh.")
    return None


def _carried_on(chains: nuts.Chains, length: int, save: Callable[[], None], progress: bool | None) -> None:
    """In rounds of a few seconds, with a save after each."""
    count, done, most = chains.settings.chains, min(chains.trace.length, length), _FIRST_ROUND
    with progress_bar("Sampling", count * length, count * done, progress) as advance:

        def each_done(states: nuts.Trace, is_kept: bool) -> None:
            for is_divergent in states.divergent:
                advance("divergent" if is_divergent and is_kept else None)

        for number in itertools.count():
            if (before := chains.trace.length) >= length:
                return
            started = time.monotonic()
            chains.advance(min(most, length - before), machine.cores(), each_done)
            pace = (chains.trace.length - before) / (time.monotonic() - started + 1e-9)
            most = max(math.ceil(_BETWEEN_SAVES * pace), 1) if number else _FIRST_ROUND  # the first also compiles
            save()


def sample(
    fit: Estimate, draws: int, settings: Settings, place: Path | None, device: jax.Device, progress: bool | None
) -> Draws:
    require_reproduced(fit)
    with machine.using(device):
        with progress_line("Sampling", progress) as show:
            show("compiling")
            objective = revisited(on_sample := on_its_sample(fit))
            density = density_of(on_sample, objective)
            run = None if place is None else _resumed(place, fit, density, settings)
            run = run or _started(objective, density, settings, show)
        chains = nuts.Chains(density, settings, run.metric, run.trace, machine.is_accelerator(device))

        def save() -> None:
            if place is not None:
                store.save_run(place, fit, settings, run._replace(trace=chains.trace))

        _carried_on(chains, settings.warmup + draws, save, progress)
        kept = chains.trace.at(slice(None), slice(1 + settings.warmup, 1 + settings.warmup + draws))
        entries, log_prior, log_jacobian = in_normal_form(density, kept.position.reshape(-1, len(fit.free_names)))
        priors, widths = described_priors(density, np.median(entries, axis=0))
    return Draws(
        values=entries[:, density.space.free].reshape(kept.position.shape),
        log_prior=log_prior.reshape(kept.density.shape),
        log_density=kept.density - log_jacobian.reshape(kept.density.shape),
        divergent=kept.divergent,
        gradients=kept.gradients,
        energy=kept.energy,
        settings=settings,
        priors=priors,
        widths=widths,
        rivals=run.rivals,
        sampled_to=objective.panel.dates[-1],
        notes=tuple(remarks(on_sample, density)),
    )
