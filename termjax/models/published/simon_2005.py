"""Simon (2005), "Can interest rate dynamics save structural models?", working paper.

The paper states neither the payout rate nor the loss rate. A payout of 0.06 gives Table 5's long-run leverage of 0.38
in all four rows, with Table 4's α_y read as the asset premium. The loss rate is the model's default.
"""

from typing import Any

_PAPER = "Simon (2005)"
_SHORT_RATE = {"kappa_r": 0.2769, "theta_r": 0.0681, "sigma_r": 0.0206}
# Table 3 heads its last column λ₂₂, which that model sets to zero, and labels both rows with the second proxy.
_SECOND_FACTOR = ("kappa_f", "theta_f", "sigma_f", "rho", "lambda1_f", "lambda1_r", "lambda2_ff", "lambda2_rf")
_PROXIES = {
    "two-factor": (0.0803, 0.0504, 0.0179, -0.6291, 0.9604, 1.5615, 2.7390, 7.1661),
    "two-factor-2Y-10Y": (0.0755, 0.0333, 0.0166, -0.4808, 0.9218, 1.2056, 3.4473, 6.8694),
}
_RATES = {
    **{name: ("Tables 1 to 3", dict(zip(_SECOND_FACTOR, row, strict=True))) for name, row in _PROXIES.items()},
    "essentially-affine": ("Table 1 and section 6.1.3", {"lambda1_r": -0.3337, "lambda2_rr": -4.4321}),
    "vasicek": ("Table 1 and section 6.1.3", {"lambda1_r": -1.0402}),
}
_FIRMS = {
    "Ba-10Y": {"asset_premium": 0.0547, "eta": [0.0, -0.0686, 0.31], "kappa_debt": 0.3053, "nu": 0.9270},
    "Aa-10Y": {"asset_premium": 0.0495, "eta": [0.0, -0.0686, 0.26], "kappa_debt": 0.4300, "nu": 0.9177},
    "Ba-4Y": {"asset_premium": 0.0526, "eta": [0.0, -0.0686, 0.285], "kappa_debt": 0.2670, "nu": 0.9012},
    "Aa-4Y": {"asset_premium": 0.0491, "eta": [0.0, -0.0686, 0.293], "kappa_debt": 0.4000, "nu": 0.9380},
}
_EVERY_FIRM = {"phi": 2.0, "payout": 0.06}

STRUCTURAL: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        f"{name}/{group}": (f"{_PAPER}, {place}, and Tables 4 and 5", _SHORT_RATE | rates | _EVERY_FIRM | firm)
        for name, (place, rates) in _RATES.items()
        for group, firm in _FIRMS.items()
    },
    **{name: (f"{_PAPER}, {place}", _SHORT_RATE | rates) for name, (place, rates) in _RATES.items()},
}
