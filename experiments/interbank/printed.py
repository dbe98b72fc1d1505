"""The figures that Filipović and Trolle (2013) print."""

from typing import NamedTuple

import numpy as np


class Printed(NamedTuple):
    """One market's figures in the paper, in basis points. Tables 5 and H are by specification.

    Attributes:
        means: Table 1, of the series in `DESCRIBED`.
        rmse: Table 5, of OIS, 3M spreads, 6M spreads and CDS.
        parts: Table 6, by part and then as in `SPREADS`.
        cds_rmse: Table H.1 or H.2, for A(2,2,1).
        basis: Table F.1's gap at 1, 5 and 10 years, on a typical day and on the widest.
    """

    means: list[float]
    rmse: list[list[float]]
    parts: list[list[float]]
    cds_rmse: list[float]
    basis: list[list[float]]


DESCRIBED = ["ois_3M", "ois_1Y", "spread3M_3M", "spread6M_6M", "cds_1Y", "cds_5Y"]
PRINTED = {
    "usd": Printed(
        [117, 126, 58.7, 79.1, 70.2, 99.1],
        [[7.14, 7.65, 7.63, 11.55], [7.06, 8.12, 6.99, 6.62], [7.02, 7.65, 6.37, 6.19]],
        [
            [28.1, 25.2, 24.0, 23.8, 23.9, 24.1, np.nan, 28.6, 45.9, 43.1, 40.9, 40.5, 40.7, 41.0, np.nan, 48.6],
            [33.4, 20.4, 10.6, 7.2, 5.5, 4.5, np.nan, 1.8, 38.3, 29.6, 15.6, 10.6, 8.1, 6.7, np.nan, 2.9],
        ],
        [13.28, 5.52, 7.00, 5.95, 3.90, 5.68, 5.66, 6.28],
        [[-0.125, -0.131, -0.168], [-0.601, -0.217, -0.219]],
    ),
    "eur": Printed(
        [191, 200, 58.7, 73.5, 72.9, 102.3],
        [[6.16, 7.66, 8.23, 11.77], [5.93, 7.83, 7.16, 7.07], [5.59, 7.13, 6.22, 6.34]],
        [
            [28.6, 24.2, 22.5, 22.1, 22.1, 22.2, 22.7, 23.4, 46.7, 42.4, 39.3, 38.5, 38.5, 38.7, 39.4, 40.8],
            [30.5, 21.9, 11.7, 8.0, 6.2, 5.1, 3.9, 3.0, 34.1, 31.0, 17.3, 11.9, 9.2, 7.6, 5.8, 4.5],
        ],
        [11.86, 5.79, 6.97, 5.74, 3.97, 5.76, 5.32, 5.62],
        [[-0.215, -0.209, -0.210], [-0.836, -0.400, -0.322]],
    ),
}
KINDS = ["ois", "spread3M", "spread6M", "cds"]
# The 3M spread's default and non-default parts at three months, and then at five years.
TABLE_9 = {
    "A(2,1,1)": [25.1, 35.8, 24.9, 4.6],
    "A(2,2,2)": [27.8, 31.9, 21.3, 6.5],
    "no LIBOR": [29.1, 31.8, 24.0, 4.6],
    "90% of CDS": [25.8, 35.7, 24.6, 4.8],
    "traded banks": [31.0, 31.7, 23.1, 4.4],
}
BANKS = {
    "Table 2": {"BOFA": 136, "CITI": 201, "JPMORGAN": 92, "HSBC": 75},
    "Table 3": {"DEUTSCHE": 95, "COMMERZBANK": 88, "BARCLAYS": 111, "UBS": 120},
}
