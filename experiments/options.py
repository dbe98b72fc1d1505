"""Options: prices against simulation, fits to real swaptions, smiles and caps, and one-week bands out of sample."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import termjax as tj
from experiments import swaption_paths
from experiments.common import Page, data_file
from termjax.instruments.conventions import under
from termjax.instruments.instrument import is_option
from termjax.modelling.entries import entries

Model = tj.models.StochasticVolatility
TRUTH = Model.published("usd-libor")
TENORS = ["2Y", "3Y", "4Y", "5Y", "7Y", "10Y", "15Y"]
SWAPS, OIS = ([f"{kind}_{tenor}" for tenor in TENORS] for kind in ("swap", "ois"))
TWELVE = [f"swaptionvol_{expiry}x{tenor}" for expiry in ("3M", "6M", "1Y", "2Y") for tenor in ("2Y", "5Y", "10Y")]
STATES = {"calm": [0.025, -0.02, -0.02, 0.25, 0.2], "usual": [0.04, -0.02, -0.02, 0.8, 1.0]}
STATES["wild"] = [0.04, -0.03, -0.04, 2.5, 4.0]
EXPIRIES = {"3M": 0.25, "1Y": 1.0, "5Y": 5.0}


def pricing_errors(paths: int, seeds: int, states: Sequence[str], expiries: Sequence[str]) -> pd.DataFrame:
    """In basis points: each volatility, its miss of the simulation's, and that one's standard error."""
    tenors, offsets, rows = (2, 10), (-100, 0, 100), []
    keys = list(itertools.product(expiries, tenors, offsets))
    names = [f"swaptionvol{offset:+}_{expiry}x{tenor}Y" for expiry, tenor, offset in keys]
    for name in states:
        state = np.array(STATES[name])
        draws = [
            [swaption_paths.volatilities(TRUTH, state, EXPIRIES[own], tenors, offsets, paths, seed) for own in expiries]
            for seed in range(seeds)
        ]
        simulated, priced = 1e4 * np.reshape(draws, (seeds, -1)), 1e4 * np.asarray(tj.price(TRUTH, names, state))
        columns = {"volatility": priced, "miss": priced - simulated.mean(axis=0)}
        rows.append(pd.DataFrame(columns | {"std_error": simulated.std(axis=0, ddof=1) / np.sqrt(seeds)}, keys))
    table = pd.concat(rows, keys=states)
    return table.set_axis(
        pd.MultiIndex.from_tuples(
            [(name, *key) for name, key in table.index], names=["state", "expiry", "tenor", "offset"]
        )
    )


def libor(folder: Path, instruments: Sequence[str]) -> tj.Panel:
    path = folder / "usd_libor_swaptions_weekly.csv"
    return tj.read_panel(path, units="percent", conventions="usd-swap", instruments=instruments).select(start="2005-06")


def sofr(folder: Path, instruments: Sequence[str], name: str = "swaptions") -> tj.Panel:
    """On Wednesdays."""
    panel = tj.read_panel(folder / f"usd_sofr_{name}.csv", units="percent", instruments=instruments)
    quotes = panel.to_frame().loc["2021-06":]
    return _on_sofr(quotes[quotes.index.day_of_week == 2])


def _on_sofr(quotes: pd.DataFrame) -> tj.Panel:
    instruments = [under("usd-sofr", tj.Instrument.parse(name)) for name in quotes]
    return tj.Panel(quotes.index, instruments, quotes.to_numpy())


def smiles(folder: Path) -> tj.Panel:
    quotes = tj.read_panel(folder / "usd_sofr_smiles_weekly.csv", units="percent", kind="swaptionvol").to_frame()
    return _on_sofr(sofr(folder, OIS).to_frame().join(quotes.filter(regex=r"vol(.100)?_(3M|1Y)x"), how="inner"))


def rmse(fit: tj.Fit, names: Sequence[str], since: str | None = None) -> float:
    errors = (fit.panel.to_frame() - fit.fitted).loc[since:].filter(items=names)
    return 1e4 * float(np.sqrt(errors.pow(2).mean(axis=None)))


def realised(fit: tj.Fit, term: str = "1Yx10Y") -> dict[str, float]:
    """The root mean squares of the volatilities that were priced, expected and realised, in basis points."""
    weeks, tenor = round(52 * EXPIRIES[term.partition("x")[0]]), term.partition("x")[2]
    # The forward rate's own start shortens as it ages. One of half that start stands for it.
    rate = tj.analysis.fitted(fit, f"swap_{weeks // 2}Wx{tenor}").iloc[:, 0]
    came = np.sqrt(52 * rate.diff().pow(2).rolling(weeks).mean().shift(-weeks)).dropna()
    table = tj.analysis.variance_premium(fit, term).loc[came.index]
    parts = {part: 1e4 * table[f"{part}_{term}"].pow(2).mean() ** 0.5 for part in ("risk_neutral", "physical")}
    return parts | {
        "realised": 1e4 * came.pow(2).mean() ** 0.5,
        "unspanned": tj.analysis.unspanned_volatility(fit, term).mean(axis=None),
    }


def windows(folder: Path) -> Iterator[tuple[str, tj.Panel]]:
    yield "LIBOR, swaps from 2Y to 15Y", libor(folder, [*SWAPS, *TWELVE])
    yield "LIBOR, every rate", libor(folder, ["libor", "swap", "swaptionvol"])
    yield "SOFR, swaps from 2Y to 15Y", sofr(folder, [*OIS, *TWELVE])
    yield "SOFR, every quote", sofr(folder, ["ois", "swaptionvol"])


def by_offset(fit: tj.Fit, panel: tj.Panel) -> pd.DataFrame:
    """The smiles' errors, and the mean smiles as quoted and as fitted."""
    options = list(filter(is_option, panel.instruments))
    fitted = tj.analysis.fitted(fit, options).reindex(panel.dates)
    quoted, kinds = panel.to_frame()[fitted.columns], [option.kind for option in options]
    columns = {"quoted": quoted.mean(), "fitted": fitted.mean(), "rmse": (quoted - fitted).pow(2).mean()}
    table = pd.DataFrame(columns).groupby(kinds).mean()
    return 1e4 * table.assign(rmse=np.sqrt(table["rmse"]))


def bands(
    panel: tj.Panel, start: str, swaps: Sequence[str], model: Model, has_walks: bool = False, **options: int
) -> pd.DataFrame:
    """One week ahead, from fits to the dates before `start`."""
    models = {
        "with options": model,
        "afns": (tj.models.AFNS(), {"instruments": swaps}),
        "afns, garch": (tj.models.AFNS(), {"instruments": swaps, "volatility": "garch"}),
    }
    if has_walks:  # the curve's drift is held near zero, so that only the bands differ
        still = {"fix": {"kappa": 0.03, "theta": 0.0}}
        models["with options, no drift"] = model, still
        models["afns, garch, no drift"] = tj.models.AFNS(), models["afns, garch"][1] | still
    table = tj.backtest(models, panel, start=start, horizons=[1], **options).forecasts
    table = table[table["instrument"].isin(swaps)].dropna(subset="outcome")
    z = (table["outcome"] - table["mean"]) / table["std"]
    table = table.assign(
        inside=100 * table["pit"].between(0.05, 0.95),
        width=1e4 * 3.29 * table["std"],
        log_score=-np.log(1e4 * table["std"]) - z**2 / 2 - np.log(2 * np.pi) / 2,
    )
    by_year = table.groupby(["model", table["date"].dt.year])["inside"].mean().groupby("model")
    scores = table.groupby("model")[["inside", "width", "log_score"]].mean()
    return scores.assign(worst_year=by_year.min(), best_year=by_year.max())


def recovery(seeds: int, dates: int) -> pd.DataFrame:
    """Each estimate's error in its own standard errors, over simulated panels."""
    noise = dict.fromkeys(SWAPS, 1.5e-4) | dict.fromkeys(TWELVE, 3e-4)
    scores = []
    for seed in range(seeds):
        panel = tj.simulate(TRUTH, list(noise), dates, dt=1 / 52, noise=noise, state=STATES["usual"], key=seed)
        table = tj.analysis.estimates(tj.fit(Model(), panel, dt=1 / 52)).drop(["noise.swap", "noise.swaptionvol"])
        scores.append(table[["estimate", "std_error"]].assign(truth=pd.Series(entries(TRUTH))))
    return pd.concat(scores, keys=range(seeds)).assign(z=lambda rows: (rows.estimate - rows.truth) / rows.std_error)


def main(argv: list[str] | None = None) -> None:
    page, folder = Page("options", __doc__, argv), data_file("options")
    warnings.simplefilter("ignore", tj.errors.TermjaxWarning)
    sizes = (2**14, 2, ["usual"], ["1Y"]) if page.quick else (2**18, 6, list(STATES), list(EXPIRIES))
    page.table("pricing", "Normal volatilities against simulation, in basis points", pricing_errors(*sizes))
    if page.quick or folder is None:
        page.say("The other parts need TERMJAX_DATA, and the full run.")
        return
    fits = {name: tj.fit(Model(), panel) for name, panel in windows(folder)}
    fits["LIBOR, 2Y to 15Y, stationary"] = tj.fit(Model(), next(iter(fits.values())).panel, initial="stationary")
    rows = {
        name: {"twelve": rmse(fit, TWELVE), "swaps": rmse(fit, [*SWAPS, *OIS]), "converged": fit.converged}
        | realised(fit)
        for name, fit in fits.items()
    }
    page.table("fits", "Pricing errors, and 1Yx10Y's variance, in basis points", pd.DataFrame(rows).T)
    for name, start in (("LIBOR, swaps from 2Y to 15Y", "2010"), ("SOFR, swaps from 2Y to 15Y", "2023-06")):
        panel = fits[name].panel
        table = bands(panel, start, [own for own in panel.names if own in SWAPS + OIS], Model(), has_walks=True)
        page.table(f"bands_{start}", f"90% bands a week ahead from {start}: {name}", table)
    panel = smiles(folder)
    page.table(
        "smiles_unseen", "Smiles, from the fit at the money", by_offset(fits["SOFR, swaps from 2Y to 15Y"], panel)
    )
    page.table("smiles", "Smiles, fitted", by_offset(tj.fit(Model(), panel), panel))
    page.table(
        "smiles_free", "The same without Feller's condition", by_offset(tj.fit(Model(feller=False), panel), panel)
    )
    panel = sofr(folder, ["ois_1Y", *OIS[:-1], *(f"capvol_{years}Y" for years in (2, 3, 5, 10))], "caps")
    page.table("caps_unseen", "Caps, from the fit to swaptions", by_offset(fits["SOFR, swaps from 2Y to 15Y"], panel))
    page.table("caps", "Caps, fitted", by_offset(tj.fit(Model(), panel), panel))
    page.table("recovery", "Simulated panels of 520 weeks", recovery(4, 520))


if __name__ == "__main__":
    main()
