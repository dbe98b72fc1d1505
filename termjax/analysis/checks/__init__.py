"""The checks that a fit makes of itself. Each gives nothing, or its figure, what not to rely on, and a remedy."""

import collections
from collections.abc import Callable, Mapping

from termjax.analysis.checks import credit, floors, long_run, quotes, sampling
from termjax.analysis.economy import Economy
from termjax.errors import listing
from termjax.estimation.record import Estimate
from termjax.estimation.sampling.record import Sampled
from termjax.flags import worded
from termjax.memo import memoised
from termjax.tracing import T

#: By code, in the order in which they are shown: the gravest first.
CHECKS: dict[str, Callable[[Economy], str | None]] = {
    "no-riskless-quotes": credit.no_riskless_quotes,
    "wild-value": quotes.wild_value,
    "lower-bound": floors.lower_bound,
    "negative-hazard": credit.negative_hazard,
    "physical-drift": credit.physical_drift,
    "long-run-mean": long_run.long_run_mean,
    "short-sample": long_run.short_sample,
    "no-floor": floors.no_floor,
    "mispriced": quotes.mispriced,
    "inflation-split": quotes.inflation_split,
    "idle-factor": floors.idle_factor,
    "persistent-errors": quotes.persistent_errors,
    "calibration": quotes.calibration,
    "constant-premium": long_run.constant_premium,
}


@memoised
def _failed(fit: Estimate) -> dict[str, str]:
    if isinstance(fit, Sampled):
        of_chains = {code: text for code, check in sampling.CHECKS.items() if (text := check(fit))}
        return of_chains | {code: sampling.REWORDED.get(code, text) for code, text in _failed(fit.fit).items()}
    economy = Economy(fit)
    return {code: text for code, check in CHECKS.items() if (text := check(economy))}


def checks(fit: Estimate, wording: Callable[[str], str] = worded) -> dict[str, str]:
    """See `Fit.checks`."""
    return {code: wording(text) for code, text in _failed(fit).items()}


def failed_checks(fits: Mapping[T, Estimate]) -> dict[str, str]:
    """For each check, the fits that fail it, and its text for the first of them."""
    return merged({name: checks(fit) for name, fit in fits.items()})


def merged(by_name: Mapping[T, Mapping[str, str]]) -> dict[str, str]:
    failing = collections.defaultdict(list)
    for name, failed in by_name.items():
        for code, text in failed.items():
            failing[code].append((name, text))
    return {
        code: f"fails for {listing(n for n, _ in own)}. For {own[0][0]}: {own[0][1]}" for code, own in failing.items()
    }
