"""Elizalde (2005), "Do we need to worry about credit risk correlation?", Journal of Fixed Income 15.

The paper does not print the estimates of the firms' own factors.
"""

from collections.abc import Mapping

from termjax.modelling.parameters import Estimates
from termjax.models.common_factors.layout import COLUMNS

_PAPER = "Elizalde (2005)"

# kappa, theta, sigma, xi, gamma: Tables 1, 3, 6 and 10.
_RATES = {"level": (0.1208, 0.0041, 0.0629, -0.0018, 0.1572), "slope": (0.9297, 0.1649, 0.0199, 0.0450, 0.0351)}
_COMMON = {"common": (0.0046, 0.5500, 0.08, -0.5948, -0.4717)}
_SECTORS = {
    "railroad": (0.4786, 0.2834, 0.08, 3.8670, -49.2774),
    "film": (0.0530, -0.4651, 0.08, -1.4882, 0.5621),
    "cable": (0.4864, 0.0014, 0.08, -0.5441, -1.9223),
}
_SINGLE = {"common": (0.0411, 0.7764, 0.08, 0.5790, -3.2721)}

# Loadings on level, slope and common from Table 4, and then on the single factor from Table 11.
_FIRMS = {
    "OWENS": (-0.3617, -0.2853, 0.0442, 0.0668),
    "CSC": (-1.2442, -1.0422, 0.0742, 0.0471),
    "COMCAST": (-0.8965, -0.9965, 0.0825, 0.0251),
    "DISNEY": (-0.7459, -0.8288, 0.0245, 0.0138),
    "FORD": (-1.1089, -0.9770, 0.0409, 0.0346),
    "GM": (-1.0038, -0.9295, 0.0292, 0.0267),
    "HERTZ": (-1.1003, -0.9789, 0.0475, 0.0381),
    "MARRIOTT": (-0.8277, -0.8893, 0.0356, 0.0237),
    "NORFOLK": (-0.2062, -0.3624, 0.0164, 0.0144),
    "SEARS": (-0.9683, -0.9487, 0.0392, 0.0228),
    "TCI": (-0.9516, -1.0056, 0.0812, 0.0325),
    "WARNER": (-0.8799, -0.9945, 0.0848, 0.0267),
    "USX": (-0.7512, -0.8519, 0.0303, 0.0162),
    "UNION": (-0.7243, -0.8187, 0.0206, 0.0134),
}
_TABLE_4 = {firm: dict(zip(("level", "slope", "common"), row[:3], strict=True)) for firm, row in _FIRMS.items()}
_TABLE_7 = {
    "railroad": {"NORFOLK": 0.0297, "UNION": 0.0513},
    "film": {"DISNEY": -0.1031, "WARNER": 0.0369},
    "cable": {"CSC": 0.2425, "COMCAST": -0.0180},
}


def _model(credit: Mapping[str, tuple[float, ...]], loadings: dict[str, dict[str, float]]) -> dict[str, object]:
    factors = [{"name": name, **dict(zip(COLUMNS, row, strict=True))} for name, row in {**_RATES, **credit}.items()]
    return {"rate_factors": list(_RATES), "factors": factors, "loadings": loadings}


_BY_SECTOR = {k: row | {sector: own[k] for sector, own in _TABLE_7.items() if k in own} for k, row in _TABLE_4.items()}
_TABLE_11 = {firm: {"common": row[3]} for firm, row in _FIRMS.items()}
COMMON_FACTORS: Estimates = {
    "common": (f"{_PAPER}, Tables 1, 3 and 4", _model(_COMMON, _TABLE_4)),
    "rates": (f"{_PAPER}, Table 1", _model({}, {})),
    "sectors": (f"{_PAPER}, Tables 1, 3, 4, 6 and 7", _model({**_COMMON, **_SECTORS}, _BY_SECTOR)),
    "single-factor": (f"{_PAPER}, Tables 1, 10 and 11", _model(_SINGLE, _TABLE_11)),
}
