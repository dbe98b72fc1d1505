"""The caution for a factor that the data make a random walk."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from termjax.models.sample import Sample

_FAR = 0.5  # a rate of 50%


def wandering(names: Sequence[str], theta: ArrayLike, sample: Sample) -> list[str]:
    """On trending data the likelihood can rise as κ falls to zero with κθ fixed, which sends θ off without limit."""
    far = max(_FAR, 2 * np.nanmax(np.abs(sample.values)))
    return [
        f"The factor {name} hardly reverts: only its drift, kappa × theta, means anything, and theta[{i}] is no "
        "long-run mean. To tie that to the data use --initial stationary. To simulate from this fit, give a state."
        for i, (name, mean) in enumerate(zip(names, np.asarray(theta), strict=True))
        if abs(mean) > far
    ]
