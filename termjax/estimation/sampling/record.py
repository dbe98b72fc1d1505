"""What sampling returns."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from termjax.estimation.record import Estimate


class Settings(NamedTuple):
    """What decides the chains, besides their length."""

    chains: int = 4
    warmup: int = 200
    seed: int = 0
    target_accept: float = 0.8


class Rival(NamedTuple):
    """Another peak: its free entries in normal form, and its share of the mass by Laplace's approximation."""

    values: list[float]
    share: float


class Draws(NamedTuple):
    """The draws after the warm-up, by [chain, draw].

    Attributes:
        values: the free entries, in natural units and in the model's normal form.
        log_prior, log_density: of those entries, up to a constant.
        gradients: how many each draw took.
        priors: each free entry's, in words.
        widths: for each free entry whose prior is uniform, its width; otherwise zero.
        sampled_to: the last date of the quotes that they rest on.
    """

    values: Float[np.ndarray, "chains draws free"]
    log_prior: Float[np.ndarray, "chains draws"]
    log_density: Float[np.ndarray, "chains draws"]
    divergent: np.ndarray
    gradients: np.ndarray
    energy: Float[np.ndarray, "chains draws"]
    settings: Settings
    priors: list[str]
    widths: list[float]
    rivals: list[Rival]
    sampled_to: pd.Timestamp
    notes: tuple[str, ...]

    @property
    def pooled(self) -> Float[np.ndarray, "all free"]:
        return self.values.reshape(-1, self.values.shape[-1])


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sampled(Estimate):
    """A `fit` with draws from its posterior. It has the fit's fields too, so whatever takes a fit takes this."""

    fit: Estimate
    _draws: Draws
