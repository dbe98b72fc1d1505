"""Chen, Cheng and Wu (2013), "Dynamic interactions between interest-rate and credit risk", Review of Finance 17.

Table X is left out: both of its halves are explosive as printed, and no figure shows how to repair them.
"""

from typing import Any

_PAPER = "Chen, Cheng and Wu (2013)"
_RATES = {"kappa_r": 0.0788, "s_kappa": 5.0316, "theta_r": 0.0157, "sigma_r": 0.0161, "gamma_r": -0.2372}
_CREDIT = ("beta", "kappa_yx", "kappa_y", "sigma_y", "theta_y", "gamma_y")

# fmt: off
_TABLE_VI = {
    "financial-A": ([0.0341, -0.0117, 0.0275], [[-0.0063, 0.0034, 0.0091]], [0.0], 0.0012, 0.0031, -1.1642),
    "corporate-A": ([-0.0607, 0.0109, 0.0324], [[0.0279, -0.0056, 0.0062]], [0.0186], 0.0007, 0.0028, -2.1864),
    "financial-BBB": ([-0.0198, 0.0009, 0.0032], [[-0.0016, -0.0119, 0.0218]], [0.1161], 0.0017, 0.0064, -1.7724),
    "corporate-BBB": ([-0.0572, -0.0159, -0.0012], [[-0.0442, -0.0066, -0.0040]], [0.1173], 0.0015, 0.0090, -1.5849),
}
_TABLE_VII = {
    "financial-A": ([-0.0253, 0.0772, -0.0346], [[-0.0594, 0.0166, 0.0], [0.0565, 0.0143, 0.0068]],
                    [0.2691, 0.0], 0.0020, 0.0048, -0.5178),
    "corporate-A": ([0.0123, -0.0392, 0.0007], [[0.0532, 0.0205, -0.0111], [-0.0370, -0.0225, -0.0012]],
                    [0.2390, 0.0630], 0.0011, 0.0032, -1.0273),
    "financial-BBB": ([0.0330, 0.0325, -0.0110], [[-0.0448, 0.0088, -0.0018], [0.0007, 0.0455, 0.0232]],
                      [0.1789, 0.0237], 0.0025, 0.0070, -0.3327),
    "corporate-BBB": ([0.0759, -0.0293, -0.0004], [[0.0031, 0.0220, -0.0009], [-0.0177, 0.0013, 0.0113]],
                      [0.1333, 0.0077], 0.0019, 0.0084, -0.3857),
}
# The table prints kappa_yx[1][2] as a copy of kappa_yx[0][2], which is explosive. With -0.013 the model is
# stationary, and has the turning points of Figures 5 and 6.
_TABLE_IX = {
    "kappa_r": 0.0067, "s_kappa": 16.8289, "theta_r": 0.0571, "sigma_r": 0.0206, "gamma_r": -0.4239,
    "kappa_y": [0.1813, 0.1647], "theta_y": 0.0031, "sigma_y": 0.0006, "gamma_y": -0.7858,
    "beta": [0.0599, -0.0136, 0.0023],
    "kappa_yx": [[-0.0227, 0.0341, 0.0147], [0.0410, -0.0142, -0.013]],
    "kappa_xy": [[-4.4772, 2.5033, 0.9713], [-10.0956, 8.2421, -2.5709]],
}
_TABLE_XI = {
    "kappa": [[0.657, 0, 0], [0.075, 0.031, 0], [-0.335, -1.856, 1.108]],
    "kappa_q": [[0.102, 0, 0], [-0.534, 0.392, 0], [-1.001, -1.706, 1.301]],
    "b_r": [0.0, 0.0, 0.0076], "lambda_1": [-0.279, -0.438, -1.467], "a_r": 0.0012,
}
# fmt: on

CASCADE: dict[str, tuple[str, dict[str, Any]]] = {
    "rates": (f"{_PAPER}, Table IV", _RATES),
    **{
        f"{size}/{group}": (f"{_PAPER}, Tables IV and {number}", _RATES | dict(zip(_CREDIT, row, strict=True)))
        for size, number, table in (("one-factor", "VI", _TABLE_VI), ("two-factor", "VII", _TABLE_VII))
        for group, row in table.items()
    },
    "two-way": (f"{_PAPER}, Table IX, with kappa_yx[1][2] corrected from 0.0147 to -0.013", _TABLE_IX),
}
GAUSSIAN: dict[str, tuple[str, dict[str, Any]]] = {"rates": (f"{_PAPER}, Table XI", _TABLE_XI)}
