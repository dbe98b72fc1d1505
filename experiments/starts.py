"""How often do widely scattered starts reach the best likelihood, and is the default start among them?"""

import re
import warnings

import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

SWAPS, ZEROS = "usd_libor_swaps_2003_2007.csv", "ust_zero_monthly_1987_2002.csv"
TREASURY = "raw/treasury_par_1990_2021.csv"
DAILY, MONTHLY = {"dt": 1 / 252, "initial": "stationary"}, {"dt": 1 / 12, "initial": "stationary"}
YEAR = {"end": "2004-05-12"}
models = tj.models

# By name: the model, the file, the part of it, and the options of the fit.
CASES = {
    "cascade": (models.Cascade(), SWAPS, {}, DAILY),
    "gaussian": (models.Gaussian(), SWAPS, {}, DAILY),
    "credit-liquidity, affine": (models.CreditLiquidity(), SWAPS, YEAR, {"dt": 1 / 252}),
    "credit-liquidity, quadratic": (models.CreditLiquidity(quadratic=True), SWAPS, YEAR, {"dt": 1 / 252}),
    "common-factors": (models.CommonFactors(), ZEROS, {}, MONTHLY),
    "structural": (models.Structural(), ZEROS, {}, MONTHLY),
    "vasicek": (models.Vasicek(factors=2), ZEROS, {}, MONTHLY),
    "cir": (models.CIR(factors=2), ZEROS, {}, MONTHLY),
    "afns": (models.AFNS(), ZEROS, {}, MONTHLY | {"noise": "each"}),
    "shadow-rate": (models.ShadowRate(), TREASURY, {}, MONTHLY),
    "interbank": (
        models.Interbank(market="eur"),
        "eur_ois_basis_2007_2011.csv",
        {},
        DAILY | {"fix": {"kappa_lambda": 1.8452}},
    ),
}


def main(argv: list[str] | None = None, names: tuple[str, ...] = tuple(CASES)) -> None:
    page, rows = Page("starts", __doc__, argv), {}
    if data_file(SWAPS) is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    for name in names[: 1 if page.quick else None]:
        model, file, part, options = CASES[name]
        panel = tj.read_panel(data_file(file), units="percent").select(**part)
        panel = panel.resample("month") if options["dt"] == 1 / 12 else panel
        with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
            default, best = (tj.fit(model, panel, starts=count, **options) for count in (1, 4 if page.quick else 21))
        reached, tried = map(int, re.findall(r"(\d+) of (\d+) starts", " ".join(best.notes))[0])
        rows[name] = {
            "best": best.loglik,
            "reached": reached,
            "starts": tried,
            "default short by": best.loglik - default.loglik,
        }
        page.say(f"{name}: {rows[name]}")
    page.table("starts", "The default starts and 20 scattered ones", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
