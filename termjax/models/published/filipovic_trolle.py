"""Filipović and Trolle (2013), "The term structure of interbank risk", Journal of Financial Economics 109, Table 4."""

from typing import Any

_COLUMNS = ("usd/211", "usd/221", "usd/222", "eur/211", "eur/221", "eur/222")
# None where a specification lacks the parameter. The prices of risk that are not listed are zero.
_TABLE_4: dict[str, tuple[float | None, ...]] = {
    "kappa_r": (0.1885, 0.2282, 0.3122, 0.2526, 0.2461, 0.2235),
    "sigma_r": (0.0055, 0.0054, 0.0054, 0.0053, 0.0053, 0.0051),
    "kappa_gamma": (0.4667, 0.3864, 0.2836, 0.4703, 0.4663, 0.4566),
    "theta_gamma": (0.1340, 0.1304, 0.1263, 0.0503, 0.0514, 0.0603),
    "sigma_gamma": (0.2251, 0.1814, 0.1285, 0.0336, 0.0415, 0.0808),
    "rho": (-0.2115, -0.2286, -0.1694, -0.2564, -0.3198, -0.2712),
    "kappa_nu": (0.3268, 2.0977, 2.1843, 0.2603, 2.6835, 2.8773),
    "sigma_nu": (0.3925, 0.6418, 0.5602, 0.3082, 0.6845, 0.5489),
    "theta_nu": (0.2326, None, None, 0.2162, None, None),
    "kappa_mu": (None, 0.0499, 0.0340, None, 0.0156, 0.0152),
    "theta_mu": (None, 0.3844, 0.4634, None, 0.6196, 0.6285),
    "sigma_mu": (None, 0.2549, 0.2643, None, 0.2049, 0.2144),
    "kappa_lambda": (2.2595, 2.1878, 1.8242, 2.0701, 1.8452, 1.4773),
    "kappa_xi": (7.1547, 6.2883, 7.2128, 6.0240, 5.7965, 6.7061),
    "sigma_xi": (13.9675, 12.2294, 14.0501, 11.7578, 11.4319, 13.1116),
    "theta_xi": (0.0001, 0.0010, None, 0.0001, 0.0027, None),
    "kappa_eps": (None, None, 1.3112, None, None, 0.4801),
    "theta_eps": (None, None, 0.0002, None, None, 0.0001),
    "sigma_eps": (None, None, 1.9325, None, None, 0.6564),
    "Gamma_r": (-0.1499, -0.1843, 0.0, 0.0, 0.0, 0.0),
    "Gamma_gamma": (-0.2332, -0.2123, -0.1756, -0.1348, -0.1802, -0.1599),
    "Gamma_nu": (-0.3734, -0.5687, -0.6559, -0.4675, -0.5476, -0.5210),
    "Gamma_mu": (None, -0.4467, -0.5397, None, -0.3567, 0.0),
}

ESTIMATES: dict[str, tuple[str, dict[str, Any]]] = {
    column: (
        "Filipović and Trolle (2013), Table 4",
        {"market": column[:3], "spec": int(column[4:])}
        | {name: row[i] for name, row in _TABLE_4.items() if row[i] is not None},
    )
    for i, column in enumerate(_COLUMNS)
}
