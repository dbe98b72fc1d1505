"""The other models."""

import termjax as tj
from experiments import quotes
from experiments.common import data_file
from experiments.record import Record

MONTHLY = {"dt": 1 / 12, "initial": "stationary"}
QUOTED = {"independent": (16279.92, 0.5975), "correlated": (16494.29, 0.8244)}


def on_zero_yields(page: Record, panel: tj.Panel) -> None:
    about = (
        "The 16 monthly yields of Christensen, Diebold and Rudebusch (2011), 1987 to 2002. Their figures are as quoted "
        "in the repository gmagkots/affine-term-structure-kf, which also holds the data."
    )
    data = page.source("Fama-Bliss", "same", about)
    for name, (loglik, decay) in QUOTED.items():
        fit = page.fit(f"afns, {name}", tj.models.AFNS(correlated=name == "correlated"), panel, noise="each", **MONTHLY)
        both = f"{loglik:.2f}", f"{fit.loglik:.2f}"
        page.claim("`afns`", f"{name}: log-likelihood", *both, data, fit.loglik > loglik - 0.01)
        page.compare("`afns`", f"{name}: decay", decay, fit.model.decay, data)
    for model in (tj.models.Vasicek, tj.models.CIR):
        fits = [page.fit(f"{model.name}, {n} of 3 factors", model(factors=n), panel, **MONTHLY) for n in (1, 2, 3)]
        noises = [1e4 * fit.noise.iloc[0] for fit in fits]
        page.row(f"`{model.name}`", "noise with 1, 2, 3 factors, bp", "", noises, data, "no test")


def at_the_bound(page: Record) -> None:
    data = page.source("par yields", "other", "The US Treasury's 12 par yields at month ends, 1990 to 2021.")
    panel = tj.read_panel(data_file("raw/treasury_par_1990_2021.csv")).resample("month")
    page.fit("afns on par yields", tj.models.AFNS(), panel, **MONTHLY)
    for name, free in {"bound held at 0": (), "bound estimated": ("lower_bound",)}.items():
        fit = page.fit(f"shadow-rate, {name}", tj.models.ShadowRate(), panel, free=free, **MONTHLY)
        shadow = 100 * fit.states.loc["2012":"2014", ["level", "slope"]].sum(axis=1).agg(["min", "mean", "max"])
        what, note = f"{name}: least, mean and greatest in 2012 to 2014, %", f"At {1e4 * fit.model.lower_bound:.1f} bp."
        page.row("`shadow-rate`", what, "", shadow, data, "no test", note * bool(free))


def main(argv: list[str] | None = None) -> None:
    page, zeros = Record("other_models", __doc__, argv), quotes.tidy("ust_zero_monthly_1987_2002.csv")
    if zeros is None:
        page.absent("All", "fits to real yields", "TERMJAX_DATA is not set.")
    elif not page.quick:
        on_zero_yields(page, zeros)
        at_the_bound(page)
    page.close()


if __name__ == "__main__":
    main()
