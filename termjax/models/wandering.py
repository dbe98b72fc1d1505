"""The caution for a factor that the data make a random walk."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from termjax.models.sample import Sample

_FAR = 0.5  # a rate of 50%


def wandering(names: Sequence[str], theta: Any, sample: Sample, paths: Sequence[str] = ()) -> list[str]:
    """On trending data the likelihood can rise as κ falls to zero with κθ fixed, which sends θ off without limit.

    `paths` name the entries of `theta`, if they are not theta[0], theta[1] and so on.
    """
    paths = paths or [f"theta[{i}]" for i in range(len(names))]
    far = max(_FAR, 2 * np.nanmax(np.abs(sample.values)))
    return [
        f"The factor {name} hardly reverts: only its drift, kappa × theta, means anything, and {path} is no "
        "long-run mean, whatever its standard error. To tie it to the data use --initial stationary. To simulate from "
        "this fit, give a state."
        for name, path, mean in zip(names, paths, np.asarray(theta), strict=True)
        if abs(mean) > far
    ]
