"""The caution for a factor that the data make a random walk."""

from typing import Any

import numpy as np

from termjax.models.sample import Sample

_FAR = 0.5  # a rate of 50%
_SLOW = 0.2  # a year


def wandering(factor: str, path: str, kappa: Any, theta: Any, sample: Sample) -> list[str]:
    """On trending data the likelihood can rise as κ falls to zero with κθ fixed, which sends θ off without limit."""
    if factor in sample.known or not (abs(theta) > max(_FAR, 2 * np.nanmax(np.abs(sample.values))) and kappa < _SLOW):
        return []
    return [
        f"The factor {factor} hardly reverts: only its drift, kappa × theta, means anything, and {path} is no long-run "
        "mean, whatever its standard error. To tie it to the data use --initial stationary. To simulate from this fit, "
        "give a state."
    ]


def each_wandering(factors: tuple[str, ...], kappa: Any, theta: Any, sample: Sample) -> list[str]:
    """For a model whose `kappa` and `theta` have one entry a factor."""
    rows = enumerate(zip(factors, np.asarray(kappa), np.asarray(theta), strict=True))
    return [note for i, (factor, speed, mean) in rows for note in wandering(factor, f"theta[{i}]", speed, mean, sample)]
