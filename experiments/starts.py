"""How often do widely scattered starts reach the best likelihood, and is the default start among them?"""

import re
import warnings
from typing import Any, NamedTuple

import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

SWAPS, LONG_SWAPS = "usd_libor_swaps_2003_2007.csv", "usd_libor_swaps_1995_2015.csv"
ZEROS, TREASURY = "ust_zero_monthly_1987_2002.csv", "raw/treasury_par_1990_2021.csv"
SIX = ("libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y")
DAILY, MONTHLY = {"dt": 1 / 252, "initial": "stationary"}, {"dt": 1 / 12, "initial": "stationary"}
YEAR = {"end": "2004-05-12"}
models = tj.models


class Case(NamedTuple):
    """The model, the file, the part of it, the options of the fit, and any earlier stage."""

    model: tj.Model
    file: str
    part: dict[str, Any]
    options: dict[str, Any]
    given: "Case | None" = None

    def fit(self, scattered: int = 0) -> tj.Fit:
        panel = tj.read_panel(data_file(self.file), units="percent").select(**self.part)
        panel = panel.resample("month") if self.options.get("dt") == 1 / 12 else panel
        return tj.fit(self.model, panel, given=self.given and self.given.fit(), starts=1 + scattered, **self.options)


RECENT_RATES = Case(models.Cascade(), LONG_SWAPS, {"start": "2012-04", "end": "2014-06", "instruments": SIX}, {})
CASES = {
    "cascade": Case(models.Cascade(), SWAPS, {}, DAILY),
    "cascade, credit": Case(models.Cascade(credit_factors=2), "cds_hpq.csv", {}, {}, RECENT_RATES),
    "gaussian": Case(models.Gaussian(), SWAPS, {}, DAILY),
    "credit-liquidity, affine": Case(models.CreditLiquidity(), SWAPS, YEAR, {"dt": 1 / 252}),
    "credit-liquidity, quadratic": Case(models.CreditLiquidity(quadratic=True), SWAPS, YEAR, {"dt": 1 / 252}),
    "common-factors": Case(models.CommonFactors(), ZEROS, {}, MONTHLY),
    "structural": Case(models.Structural(), ZEROS, {}, MONTHLY),
    "vasicek": Case(models.Vasicek(factors=2), ZEROS, {}, MONTHLY),
    "cir": Case(models.CIR(factors=2), ZEROS, {}, MONTHLY),
    "afns": Case(models.AFNS(), ZEROS, {}, MONTHLY | {"noise": "each"}),
    "shadow-rate": Case(models.ShadowRate(), TREASURY, {}, MONTHLY),
    "interbank": Case(
        models.Interbank(market="eur"), "eur_ois_basis_2007_2011.csv", {}, DAILY | {"fix": {"kappa_lambda": 1.8452}}
    ),
}


def main(argv: list[str] | None = None, names: tuple[str, ...] = tuple(CASES)) -> None:
    page, rows = Page("starts", __doc__, argv), {}
    if data_file(SWAPS) is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    scattered = 3 if page.quick else 20
    for name in names[: 1 if page.quick else None]:
        with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
            default, best = CASES[name].fit(), CASES[name].fit(scattered)
        reached, tried = map(int, re.findall(r"(\d+) of (\d+) starts", " ".join(best.notes))[0])
        rows[name] = {
            "best": best.loglik,
            "converged": best.converged,
            "starts": tried,
            "reached": reached,
            "default short by": best.loglik - default.loglik,
        }
        page.say(f"{name}: {rows[name]}")
    page.table("starts", f"The default starts and {scattered} scattered ones", pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    main()
