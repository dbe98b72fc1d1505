"""Curves straight from government bonds: against the central banks' own, and from five bonds a date."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

import termjax as tj
from experiments.common import Page, data_file
from termjax.data.floors import quoted_years
from termjax.fitting.premia import bonds

KEPT, TENORS = 5, ("1Y", "2Y", "3Y", "5Y", "10Y")
_WILD = 0.002
_DECAYS = np.geomspace(0.1, 3.0, 12)  # a year


def markets(data: Path) -> dict[str, tuple[tj.Panel, pd.DataFrame]]:
    """Each one's bonds, and its central bank's zero curve."""
    australia = tj.read_panel(
        data / "bonds_australia_yields.csv", terms=data / "bonds_australia_terms.csv", kind="ytm", units="percent"
    )
    russia = tj.read_panel(data / "bonds_russia_dirty_prices.csv", terms=data / "bonds_russia_payments.csv")
    reserve = tj.read_panel(data / "raw" / "rba_f17hist.xlsx").to_frame()
    long = reserve["zero_10Y"]  # which on a few bank holidays is out by up to several points
    reserve = reserve[(long - long.rolling(5, 1, center=True).median()).abs() < _WILD]
    return {
        "Russia": (russia, tj.read_panel(data / "published" / "rub_zero.csv", units="percent").to_frame()),
        "Australia": (australia, reserve),
    }


def rms(errors: pd.DataFrame | pd.Series | np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def against(found: tj.Premia, published: pd.DataFrame) -> dict[str, float]:
    """In basis points; and how often the bands at five and ten years hold the bank's yield."""
    curve = found.curve.loc[found.curve.index.intersection(published.dropna(how="all").index)]
    gaps = {tenor: 1e4 * rms(curve[f"zero_{tenor}"] - published[f"zero_{tenor}"]) for tenor in TENORS}
    inside = [
        published[f"zero_{tenor}"][curve.index].between(curve[f"zero_lower_{tenor}"], curve[f"zero_upper_{tenor}"])
        for tenor in TENORS[-2:]
    ]
    return {"bonds": rms(found.residuals), **gaps, "inside, %": 100 * np.mean(inside)}


def thinned(panel: tj.Panel, seed: int = 0) -> tj.Panel:
    """A few bonds on each date, one at random from each part of its range of maturities."""
    random, kept = np.random.default_rng(seed), np.zeros(panel.values.shape, bool)
    for row, years in enumerate(quoted_years(panel)):
        parts = np.array_split(np.argsort(years)[: np.isfinite(years).sum()], KEPT)
        kept[row, [random.choice(part) for part in parts if len(part)]] = True
    return panel.with_values(np.where(kept, panel.values, np.nan))


def nelson_siegel(series: list[tj.Bond], quotes: np.ndarray, date: pd.Timestamp, decays: np.ndarray) -> np.ndarray:
    """Every bond's yield, on the curve that fits those with quotes by least squares in yield, at its best decay."""
    day, is_kept = np.array([date], "M8[D]"), np.isfinite(quotes)
    due = [bond.payments(date) for bond in series]
    years = np.concatenate([(own.index - date).days / 365.25 for own in due])
    amounts = scipy.linalg.block_diag(*(own.to_numpy() for own in due))
    parts = zip(*(bond._compounding(day) for bond in series), strict=True)
    compounding = type(series[0]._compounding(day))._make(map(np.concatenate, parts))

    def yields(weights: np.ndarray, decay: float) -> np.ndarray:
        slope = -np.expm1(-decay * years) / (decay * years)
        zeros = weights @ [np.ones_like(years), slope, slope - np.exp(-decay * years)]
        return compounding.yields(amounts @ np.exp(-zeros * years))

    def best(decay: float) -> tuple[float, np.ndarray]:
        start = np.array([np.nanmean(quotes), 0.0, 0.0])
        found = scipy.optimize.least_squares(lambda x: (yields(x, decay) - quotes)[is_kept], start, method="lm")
        return found.cost, yields(found.x, decay)

    return min(map(best, decays), key=lambda pair: pair[0])[1]


def left_out(whole: tj.Panel) -> dict[str, pd.Series]:
    """The errors in basis points on the bonds that `thinned` drops, by method."""
    few = thinned(whole)
    fit, is_out = tj.premia(few).fit, np.isfinite(whole.values) & np.isnan(few.values)
    fitted = {"filter": tj.analysis.fitted(fit, whole.instruments).to_numpy()}
    for name, decays in {"Nelson-Siegel": _DECAYS, "with a decay of 0.73": np.array([0.7308])}.items():
        fitted[name] = np.full(whole.values.shape, np.nan)
        for row, date in enumerate(whole.dates):
            quoted = np.flatnonzero(np.isfinite(whole.values[row]))
            series = [whole.instruments[column] for column in quoted]
            fitted[name][row, quoted] = nelson_siegel(series, few.values[row, quoted], date, decays)
    return {name: pd.Series(1e4 * (whole.values - own)[is_out]) for name, own in fitted.items()}


def main(argv: list[str] | None = None) -> None:
    page = Page("bonds", __doc__, argv)
    if (data := data_file("")) is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    warnings.simplefilter("ignore", tj.TermjaxWarning)
    curves, thin = {}, {}
    for name, (panel, published) in list(markets(data).items())[: 1 if page.quick else None]:
        monthly = bonds.chosen(panel.resample("month"))[0]
        for pace, own in list({"month ends": monthly, "days": panel}.items())[: 1 if page.quick else None]:
            curves[f"{name}, {pace}"] = against(tj.premia(own), published)
        for method, errors in left_out(monthly).items():
            sizes = {"rms": rms(errors), "median": errors.abs().median(), "worst": errors.abs().max()}
            thin[f"{name}, {method}"] = sizes
    page.table("curves", "Errors on the bonds, and gaps to the bank's zero yields, in bp", pd.DataFrame(curves).T)
    page.table("left_out", f"Errors on the bonds that are left out, from {KEPT} a date, in bp", pd.DataFrame(thin).T)


if __name__ == "__main__":
    main()
