"""Estimates beside published or true ones."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

import termjax as tj


def by_path(model: tj.Model) -> pd.Series:
    """A model's parameters, labelled as in `Fit.parameters`."""
    return pd.Series(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)]), model.entry_names())


def beside(fits: Mapping[str, tuple[tj.Fit, tj.Model]], label: str = "paper") -> pd.DataFrame:
    """For each name, what its fit estimated and the standard errors, beside the other model's values."""

    def one(fit: tj.Fit, other: tj.Model) -> pd.DataFrame:
        ours = fit.parameters[~fit.parameters.note.isin(["given", "fixed"])]
        return pd.DataFrame({label: by_path(other).reindex(ours.index), "ours": ours.estimate, "se": ours.std_error})

    return pd.concat({name: one(*pair) for name, pair in fits.items()}, axis=1)


def held_at(model: tj.Model, panel: tj.Panel, **options: object) -> tj.Fit:
    """A fit of the noise alone, which filters the factors at the model's own parameters."""
    return tj.fit(model, panel, fix=by_path(model).to_dict(), **options)


def against_truth(fit: tj.Fit, truth: tj.Model, noise: float) -> dict[str, object]:
    """A fit from default starts should reach at least the likelihood of the parameters that made its data."""
    options = {"dt": fit.options.dt, "initial": fit.options.initial, "filter": fit.options.filter}
    true = float(tj.loglik(truth, fit.panel, noise=noise, given=fit.given, **options))
    return {"converged": fit.converged, "loglik": fit.loglik, "true loglik": true, "gain": fit.loglik - true}
