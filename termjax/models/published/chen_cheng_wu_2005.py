"""Chen, Cheng and Wu (2005), "Dynamic interactions between interest rate, credit, and liquidity risks".

Table 9, with one credit factor, is left out: its columns are mislabelled, and γ_y0 is missing.
"""

from typing import Any

_PAPER = "Chen, Cheng and Wu (2005)"
_RATES = ("kappa_x", "gamma_x0", "gamma_x1", "a_r", "b_r")
_CREDIT = ("kappa_xy", "kappa_y", "gamma_y0", "gamma_y1", "a_i", "b_i", "c_i")
_ILLIQUID = ("kappa_m", "gamma_m0", "gamma_m1", "a_m", "c_m", "kappa_q", "gamma_q0", "gamma_q1", "a_q", "b_q")

# fmt: off
_TABLE_8 = {
    "affine": ([[0.2365, 0], [-0.9338, 0.3073]], [-0.1987, -0.9752], [0.0819, -0.0321], 0.0046, [0.0, 0.0116]),
    "quadratic": ([[0.7597, 0], [-0.6567, 0.1196]], [1.1885, -1.61], [0.7581, 0.0774], 0.0081, [0.0006, 0.0025]),
}
_TABLE_10 = {
    "affine/financial-A": ([[-0.1694, 0.0686], [0.2931, -0.2120]], [[0.0001, 0], [0.4474, 0.7912]],
        [0.0287, -1.9590], [-0.0060, 0.7815], 0.0069, [0.0005, 0.0004], [0.0003, 0.0067]),
    "affine/corporate-A": ([[-0.1975, 0.6094], [0.4848, -0.1206]], [[0.0005, 0], [0.0965, 0.0418]],
        [-1.8568, -0.1767], [-0.0019, 0.0325], 0.0103, [0.0002, 0.0034], [0.0012, 0.0055]),
    "affine/financial-BBB": ([[0.6387, 0.1686], [0.2125, 0.0112]], [[0.4582, 0], [0.1718, 0.0947]],
        [-0.2490, 0.0573], [0.4515, 0.0873], 0.0342, [0.0044, 0.0071], [0.0089, 0.0172]),
    "affine/corporate-BBB": ([[-0.3278, 0.2385], [0.0480, 0.0277]], [[0.0006, 0], [0.1494, 0.0147]],
        [-0.5814, -0.1889], [-0.0041, 0.0104], 0.0320, [-0.0029, 0.0016], [0.0011, 0.0055]),
    "quadratic/financial-A": ([[-0.0407, -0.0320], [-0.4381, 0.0742]], [[0.5577, 0], [-0.1412, 0.0120]],
        [0.5019, -1.2139], [0.5520, 0.0032], 0.0041, [0.0003, -0.0011], [0.0067, 0.0021]),
    "quadratic/corporate-A": ([[0.6625, -0.0392], [-0.2741, 0.0274]], [[0.0004, 0], [-0.0621, 0.1090]],
        [1.1627, -0.7897], [-0.0054, 0.1001], 0.0039, [-0.0010, -0.0008], [0.0006, 0.0049]),
    "quadratic/financial-BBB": ([[0.0159, 0.0628], [-0.0261, -0.2045]], [[0.1034, 0], [0.4805, 1.6345]],
        [-0.2342, -1.5258], [0.0980, 1.6254], 0.0092, [-0.0008, -0.0015], [0.0002, 0.0325]),
    "quadratic/corporate-BBB": ([[-0.0569, 0.0087], [-0.1874, -0.0738]], [[0.0846, 0], [0.1988, 0.4640]],
        [-0.1380, -0.8735], [0.0846, 0.4640], 0.0098, [0.0006, -0.0011], [0.0001, 0.0120]),
}
_TABLE_11 = {
    "affine/financial-A": (0.0010, -0.0275, -0.0500, -0.0062, 0.0030, 0.3312, -0.1299, 0.2832, 0.3423, 0.2822),
    "affine/corporate-A": (0.0012, -1.0741, -0.0577, -0.0011, 0.0028, 0.8452, 4.9606, 0.8448, 6.0187, 0.9083),
    "affine/financial-BBB": (0.0001, -0.0732, -0.0381, -0.0150, 0.0093, 0.9375, -0.4433, 0.9374, 2.9285, 2.7536),
    "affine/corporate-BBB": (0.0009, -0.0991, -0.0434, -0.0176, 0.0042, 0.3376, 0.6776, 0.2911, 1.0670, 0.3245),
    "quadratic/financial-A": (0.0008, -0.5700, -0.0502, -0.0067, 0.0038, 0.9494, 1.8194, 0.9003, 2.3761, 0.8999),
    "quadratic/corporate-A": (0.0102, -0.2178, -0.0399, -0.0043, 0.0052, 0.6745, 2.9258, 0.6735, 4.2633, 0.8047),
    "quadratic/financial-BBB": (0.0001, -0.0902, -0.0381, -0.0166, 0.0105, 0.9070, -0.4327, 0.9070, 2.9863, 2.6709),
    "quadratic/corporate-BBB": (0.0068, -0.2343, -0.0087, -0.0229, 0.0082, 0.5273, 3.3088, 0.5204, 2.7831, 0.3963),
}
# fmt: on

ESTIMATES: dict[str, tuple[str, dict[str, Any]]] = {}
for _form, _row in _TABLE_8.items():
    _rates = {"quadratic": _form == "quadratic", **dict(zip(_RATES, _row, strict=True))}
    ESTIMATES[f"{_form}/rates"] = f"{_PAPER}, Table 8", _rates
    for _group in (name for name in _TABLE_10 if name.startswith(_form)):
        _credit = _rates | dict(zip(_CREDIT, _TABLE_10[_group], strict=True))
        ESTIMATES[_group] = f"{_PAPER}, Tables 8 and 10", _credit
        _illiquid = _credit | dict(zip(_ILLIQUID, _TABLE_11[_group], strict=True))
        ESTIMATES[f"{_group}/illiquid"] = f"{_PAPER}, Tables 8, 10 and 11", _illiquid
