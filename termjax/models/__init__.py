"""The models. Each is a pytree whose leaves are its parameters, under the names that its paper uses."""

from termjax.models.afns import AFNS
from termjax.models.cascade import Cascade
from termjax.models.cir import CIR
from termjax.models.common_factors import CommonFactors
from termjax.models.credit_liquidity import CreditLiquidity
from termjax.models.gaussian import Gaussian
from termjax.models.interbank import Interbank
from termjax.models.shadow_rate import ShadowRate
from termjax.models.structural import Structural
from termjax.models.vasicek import Vasicek

__all__ = [
    "AFNS",
    "CIR",
    "Cascade",
    "CommonFactors",
    "CreditLiquidity",
    "Gaussian",
    "Interbank",
    "ShadowRate",
    "Structural",
    "Vasicek",
]
