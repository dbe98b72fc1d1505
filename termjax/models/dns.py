"""The dynamic Nelson-Siegel model of Diebold and Li (2006), as Diebold, Rudebusch and Aruoba (2006) filter it."""

from typing import Any, ClassVar

import numpy as np

from termjax.errors import InputError, listing
from termjax.modelling import Dynamics, Loading, Range, Sample, parameter
from termjax.modelling.parameters import FLAGS, Estimates, choice, count_of
from termjax.models import nelson_siegel
from termjax.models.unspanned import Unspanned, macro_scales, macro_setting, size_of
from termjax.pytrees import Numbers

# fmt: off
_ESTIMATES: Estimates = {
    "treasuries": ("termjax's fit to Diebold, Rudebusch and Aruoba's yields, 1972 to 2000", {
        "kappa": [[0.058418, -0.35857, 0.29768], [0.36706, 0.75489, -0.52946], [-0.33579, -0.30408, 2.074]],
        "theta": [0.080246, -0.014423, -0.0041884],
        "sigma": [[0.010774, 0.0, 0.0], [-0.0022124, 0.02198, 0.0], [0.0063772, -7.0857e-05, 0.03305]],
        "decay": 0.93317,
    }),
    "macro": ("termjax's fit to those yields, capacity utilisation and annual inflation, both in percent", {
        "macro": ["macro_capacity", "macro_inflation"],
        "kappa": [[0.2245, -0.29292, 0.27664, 0.000904, -0.0016065],
                  [0.17464, 1.3402, -0.68573, -0.0045181, -0.0037682],
                  [-0.36924, -0.29396, 2.058, -0.0002696, 0.0001715],
                  [-11.54, 73.463, -2.5197, 0.052978, 0.51411],
                  [-12.064, -9.5169, 13.62, -0.35083, 0.067858]],
        "theta": [0.076221, -0.015573, -0.0050117, 80.785, 3.8885],
        "sigma": [[0.010749, 0.0, 0.0, 0.0, 0.0],
                  [-0.0022897, 0.022014, 0.0, 0.0, 0.0],
                  [0.00659, -0.0003206, 0.03284, 0.0, 0.0],
                  [0.31231, 0.47169, 0.079165, 2.0941, 0.0],
                  [0.085852, 0.085714, -0.011488, 0.081019, 0.73983]],
        "decay": 0.93104,
    }),
}
# fmt: on


def _square(model: "DNS") -> tuple[int, ...]:
    return (size_of(model),) * (1 + model.correlated)


class DNS(Unspanned):
    """Gaussian factors, and zero yields that are their Nelson-Siegel curve. It is not free of arbitrage: see `AFNS`.

        yield(τ) = level + slope × (1 − e^−z) / z + curvature × ((1 − e^−z) / z − e^−z),    z = decay × τ
        dx = kappa (theta − x) dt + sigma dW

    The papers' monthly transition matrix is exp(−kappa / 12), and their decay a month is `decay` / 12.

    Normalisation: `sigma` is lower triangular with a positive diagonal.

    Settings:
        - correlated: whether `kappa` and `sigma` are matrices, as by default, or the diagonals of independent factors.
        - factors: 3, or 2 for level and slope alone.
        - macro: the macro series that follow those factors in x. A fit takes the panel's.
    """

    name: ClassVar[str] = "dns"
    default_initial: ClassVar[str] = "stationary"
    prices_options: ClassVar[bool] = False
    unlisted: ClassVar[tuple[str, ...]] = ("macro_scale",)
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, (2, 3))
    correlated: bool = choice(None, FLAGS)
    macro: Any = macro_setting()

    kappa: Numbers = parameter(lower=0.0, scale=0.1, shape=_square)
    theta: Numbers = parameter(scale=0.05, shape=lambda m: (size_of(m),))
    sigma: Numbers = parameter(lower=0.0, scale=0.01, shape=_square)
    decay: Numbers = parameter(lower=0.0, scale=0.5)
    macro_scale: Numbers = macro_scales()

    def infer_settings(self) -> dict[str, Any]:
        given = [one for one in (self.kappa, self.sigma) if count_of(one, 1) > 1]
        correlated = all(count_of(next(iter(one)), 1) > 1 for one in given)
        return {"factors": 2 if self._curve_factors(3) == 2 else 3, "correlated": correlated}

    def check_settings(self) -> None:
        super().check_settings()
        if self.macro and not self.correlated:
            raise InputError(
                f"dns: independent factors would take no notice of {listing(self.macro)}. Leave out the macro series, "
                "or `--set correlated=false`."
            )

    def factor_names(self) -> tuple[str, ...]:
        return *nelson_siegel.FACTORS[: self.factors], *self.macro

    def risk_neutral(self) -> Dynamics:
        """With no shocks there is no convexity, so the yields are the Nelson-Siegel curve and nothing more."""
        return nelson_siegel.risk_neutral(self.decay, np.zeros((self.factors, 1)))._padded(len(self.macro))

    def short_rate(self) -> Loading:
        return nelson_siegel.short_rate(self.factors)._padded(len(self.macro))

    def constraints(self) -> dict[str, Range]:
        return self._law_ranges(0.05) if self.correlated else {}

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        start = nelson_siegel.start(sample.rates(), self.factors)
        if self.correlated:
            start |= {name: np.diag(start[name]) for name in ("kappa", "sigma")}
        return [self._with_macro(start, sample)]

    def cautions(self, sample: Sample) -> list[str]:
        return [
            "dns is not free of arbitrage. It describes and forecasts the curve, and its term premium is the yield "
            "less the expected short rate, with no price of risk behind it. To price by no arbitrage, fit afns or jsz.",
            *super().cautions(sample),
        ]
