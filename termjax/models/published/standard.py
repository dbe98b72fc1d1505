"""Estimates of the standard models, so that each can be simulated and priced by name.

These are termjax's own fits, with a monthly step and the stationary initial law. They are not copied from a table.
The models' pages give the commands.
"""

from typing import Any

Estimates = dict[str, tuple[str, dict[str, Any]]]

_ZEROS = "termjax's fit to the Fama-Bliss yields, 1987 to 2002, of Christensen, Diebold and Rudebusch (2011)"
_PAR = "termjax's fit to month-end Treasury par yields, 1990 to 2021"
_COUNTS = ("one-factor", "two-factor", "three-factor")


def _by_count(*rows: tuple[list[float], ...]) -> Estimates:
    columns = ("kappa", "theta", "sigma", "price_of_risk")
    return {name: (_ZEROS, dict(zip(columns, row, strict=True))) for name, row in zip(_COUNTS, rows, strict=True)}


# fmt: off
VASICEK = _by_count(
    ([0.051539], [0.039516], [0.027477], [-0.24463]),
    ([0.020157, 0.40775], [0.039647, 0.0], [0.015102, 0.01193], [-0.14877, -0.62851]),
    ([0.010237, 0.43983, 1.4398], [0.037564, 0.0, 0.0], [0.018232, 0.019727, 0.022386], [-0.22061, 0.00091, -0.7377]),
)
CIR = _by_count(
    ([0.21005], [0.025192], [0.11405], [-0.21505]),
    ([0.020395, 0.66772], [0.0045001, 0.027644], [0.068074, 0.079206], [-0.066577, -0.29241]),
    ([3.7921, 0.022855, 0.5546], [0.00137, 0.0039301, 0.019255], [0.52622, 0.069961, 0.13095],
     [-4.1465, -0.11279, 0.1567]),
)
AFNS: Estimates = {
    "independent": (_ZEROS, {
        "kappa": [0.081145, 0.21087, 1.2277], "theta": [0.070999, -0.028224, -0.0092713],
        "sigma": [0.0050937, 0.011016, 0.026415], "decay": 0.59748,
    }),
    "correlated": (_ZEROS, {
        "kappa": [[5.3767, 9.2933, -10.922], [0.2891, 1.5698, -1.7194], [-38.535, -69.557, 82.438]],
        "theta": [0.079152, -0.039045, -0.027762],
        "sigma": [[0.015394, 0.0, 0.0], [0.0011005, 0.01241, 0.0], [-0.16684, -0.058015, 0.0]], "decay": 0.82569,
    }),
}
SHADOW_RATE: Estimates = {
    "treasuries": (_PAR, {
        "kappa": [0.0099906, 0.12542, 0.57579], "theta": [0.087885, -0.049362, -0.017368],
        "sigma": [0.0042583, 0.010763, 0.024061], "decay": 0.40352, "lower_bound": 0.0,
    }),
}
# fmt: on
