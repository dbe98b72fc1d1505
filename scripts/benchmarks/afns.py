"""The independent-factor AFNS fit, with one noise a series, against the same model in statsmodels."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from threadpoolctl import threadpool_limits

import termjax as tj
from scripts.benchmarks.harness import Row, data_file, fastest, require_agreement

STEP = 1 / 12
OPTIONS: dict[str, Any] = {"dt": STEP, "initial": "stationary", "noise": "each"}
TENORS = ("3M", "6M", "9M", "1Y", "18M", "2Y", "3Y", "4Y", "5Y", "7Y", "8Y", "9Y", "10Y", "15Y", "20Y", "30Y")
THETA = slice(3, 6)


class Peer(MLEModel):
    """The closed forms of Christensen, Diebold and Rudebusch (2011), with the parameters in termjax's order."""

    def __init__(self, panel: tj.Panel) -> None:
        super().__init__(np.array(panel.values), k_states=3, initialization="stationary")
        self["selection"] = np.eye(3)
        self.years = np.array([one.years for one in panel.instruments])

    def transform_params(self, unconstrained: np.ndarray) -> np.ndarray:
        params = np.exp(unconstrained)
        params[THETA] = unconstrained[THETA] / 100
        return params

    def untransform_params(self, constrained: np.ndarray) -> np.ndarray:
        unconstrained = np.log(np.abs(constrained))
        unconstrained[THETA] = constrained[THETA] * 100
        return unconstrained

    def update(self, params: np.ndarray, **keywords: Any) -> None:
        params = super().update(params, **keywords)
        kappa, theta, sigma, decay, noise = np.split(params, [3, 6, 9, 10])
        z = decay * self.years
        once, twice = np.exp(-z), np.exp(-2 * z)
        slope, steep = (1 - once) / z, (1 - twice) / z
        convexity = [
            z**2 / 6,
            1 / 2 - slope + steep / 4,
            1 / 2 + once - (z + 3) * twice / 4 - 2 * slope + 5 * steep / 8,
        ]
        self["design"] = np.column_stack([np.ones_like(z), slope, slope - once])
        self["obs_intercept"] = -((sigma / decay) ** 2) @ np.array(convexity)
        self["obs_cov"] = np.diag(noise**2)
        kept = np.exp(-kappa * STEP)
        self["transition"], self["state_intercept"] = np.diag(kept), theta * (1 - kept)
        self["state_cov"] = np.diag(sigma**2 * (1 - kept**2) / (2 * kappa))


def zero_panel() -> tj.Panel:
    """The paper's 192 months of yields or, without TERMJAX_DATA, as many simulated ones."""
    if path := data_file("ust_zero_monthly_1987_2002.csv"):
        return tj.read_panel(path, units="percent")
    truth = tj.models.AFNS.published("independent")
    return tj.simulate(truth, [f"zero_{tenor}" for tenor in TENORS], 192, noise=1e-3, dt=STEP)


def run() -> list[Row]:
    panel, found = zero_panel(), {}
    likelihood = tj.Likelihood(tj.models.AFNS(), panel, **OPTIONS)
    start, peer = likelihood.to_frame(likelihood.start).to_numpy()[0], Peer(panel)

    def ours() -> None:
        found["ours"] = tj.fit(tj.models.AFNS(), panel, progress=False, **OPTIONS).loglik

    def theirs() -> None:
        with threadpool_limits(1):  # on matrices this small, more BLAS threads only slow it down
            found["theirs"] = peer.fit(start, method="bfgs", maxiter=2000, gtol=1e-4, disp=False).llf

    times = fastest([ours, theirs], repeats=2)
    require_agreement("The maximised log-likelihood", found["ours"], found["theirs"], 0.001)
    return [Row("AFNS fit with standard errors, 26 parameters, once compiled", *times, "s", "statsmodels")]
