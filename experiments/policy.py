"""The path of policy on real quotes: pricing errors, the moves that came, and later years out of sample."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from termjax.fitting.policy.policy import later_quotes
from termjax.fitting.policy.result import of_fit, pricing_error
from termjax.instruments.instrument import is_future

WINDOWS = [("2015", "2019"), ("2021", "2023"), ("2009", "2013"), ("2019", "2020"), ("2009", "2023")]
_AROUND = 10  # weekdays


def futures_of(data: Path) -> tuple[tj.Panel, pd.Series]:
    """Federal funds futures, and their fixings."""
    files = [data / "overnight" / f"fed_funds_{name}.csv" for name in ("futures", "fixings")]
    return tj.read_panel(files, kind="future1M"), tj.read_panel(files[1]).to_frame()["overnight"]


def meetings_of(data: Path, bank: str) -> pd.Series:
    return pd.read_csv(data / "overnight" / f"{bank}_meetings.csv", parse_dates=[0])["meeting"]


def twelve_contracts(fit: tj.Fit, since: str | None = None) -> float:
    """The error on each date's first twelve, in root mean square."""
    names = sorted(series.name for series in fit.panel.instruments if is_future(series))
    errors = (fit.panel.to_frame() - fit.fitted).loc[since:, names]
    return float(np.sqrt(errors.where(errors.notna().cumsum(axis=1) <= 12).pow(2).mean(axis=None)))


def eve_errors(table: pd.DataFrame, fixings: pd.Series, meetings: pd.Series, lag: int = 1) -> pd.Series:
    """By meeting: the move priced on the last date before, less the change in the median of ten weekdays' fixings."""
    moves, fixings = table.groupby("date")["move"].first(skipna=False), fixings[fixings.index.day_of_week < 5]
    errors = {}
    for meeting in meetings[
        (meetings > moves.index[0]) & (meetings < moves.index[-1]) & (meetings < fixings.index[-1])
    ]:
        before, after = fixings[:meeting][-_AROUND:], fixings[meeting + pd.Timedelta(days=lag) :][:_AROUND]
        errors[meeting] = moves[moves.index < meeting].iloc[-1] - (after.median() - before.median())
    return pd.Series(errors)


def judged(
    path: tj.PolicyPath, fixings: pd.Series, meetings: pd.Series, lag: int = 1, since: str | None = None
) -> dict:
    table = path.table if since is None else path.table[path.table["date"] >= since]
    # The meeting of 18 March 2020 was cancelled, after an unscheduled cut.
    errors = 1e4 * eve_errors(table, fixings, meetings[meetings != "2020-03-18"], lag)
    has_futures, sixth = any(map(is_future, path.fit.panel.instruments)), table[table.groupby("date").cumcount() == 5]
    return {
        "quotes, bp": 1e4 * (twelve_contracts(path.fit, since) if has_futures else pricing_error(path.fit)),
        "meetings": len(errors),
        "eve, bp": np.sqrt(np.mean(errors**2)),
        "worst": f"{errors.abs().max():.0f} in {errors.abs().idxmax():%Y-%m}",
        "premium, bp": 1e4 * (sixth["rate"] - sixth["expected"]).mean(),
        "its band": 1e4 * (sixth["upper"] - sixth["expected"]).mean(),
        "converged": path.fit.converged,
    }


def main(argv: list[str] | None = None) -> None:
    page = Page("policy", __doc__, argv)
    if (data := data_file("")) is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    warnings.simplefilter("ignore", tj.TermjaxWarning)
    (panel, fixings), fomc, rows = futures_of(data), meetings_of(data, "fomc"), {}
    paths = {window: tj.policy(panel.select(*window), fomc) for window in WINDOWS[: 1 if page.quick else None]}
    rows |= {f"futures, {first} to {last}": judged(path, fixings, fomc) for (first, last), path in paths.items()}

    early = paths[WINDOWS[0]].fit
    later = early.extend(later_quotes(early, panel.select("2020").with_meetings(fomc), "1Y"))
    rows["futures, 2020 to 2023 at the estimates of 2015 to 2019"] = judged(
        of_fit(later, "1Y", 0.0025), fixings, fomc, since="2020"
    )
    if not page.quick:
        surveys = [data / "overnight" / f"fed_funds_{name}.csv" for name in ("futures", "fixings")]
        surveys.append(data / "raw" / "spf_mean_tbill_level.xlsx")
        asked = [*panel.names, "expected3M_6M", "expected3M_1Y"]
        surveyed = tj.read_panel(surveys, kind="future1M", instruments=asked).select(*WINDOWS[0])
        rows["futures and surveys, 2015 to 2019"] = judged(tj.policy(surveyed, fomc), fixings, fomc)
        bare = tj.read_panel(surveys[0], kind="future1M").select(*WINDOWS[0])
        rows["futures without fixings, 2015 to 2019"] = judged(tj.policy(bare, fomc), fixings, fomc)

        files = [data / "overnight" / name for name in ("usd_sofr_ois.csv", "sofr_fixings.csv")]
        for name, own in {"SOFR swaps": files[:1], "SOFR swaps and fixings": files}.items():
            rows[name] = judged(tj.policy(tj.read_panel(own, units="percent"), fomc), fixings, fomc)
        file, ecb = data / "overnight" / "eur_estr_zero.csv", meetings_of(data, "ecb")
        # Its overnight yield is the day before's fixing.
        overnight = np.log1p(pd.read_csv(file, index_col=0, parse_dates=True)["zero_ON"].dropna() / 100)
        curve = tj.read_panel(file, units="percent", compounding="annual")
        for name, settings in {"€STR zero yields": None, "€STR zero yields, lag=6": {"lag": 6}}.items():
            rows[name] = judged(tj.policy(curve, ecb, settings=settings), overnight, ecb, lag=7)
    title = "Pricing errors; the move priced on each eve against the one that came; the sixth meeting's premium"
    page.table("paths", title, pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    main()
