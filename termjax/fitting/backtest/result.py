"""`Backtest`, and the folder that it writes."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from termjax import disk
from termjax.analysis.checks import checks
from termjax.analysis.scores import BANDS, compared, scored
from termjax.errors import counted, listing, require_known
from termjax.estimation.record import Estimate
from termjax.fitting.batch.fit_many import Batch
from termjax.flags import worded
from termjax.instruments import Instrument
from termjax.reporting import summary
from termjax.reporting.export import as_text, to_csv
from termjax.reporting.stamp import PAGE

FORECASTS, SCORES, BY_YEAR = "forecasts.csv", "scores.csv", "scores_by_year.csv"
_PERIODS = {"year": "Y", "quarter": "Q", "month": "M"}
_TOO_FEW, _BY_CHANCE = 0.8, 0.01  # of the outcomes inside the first band; and the chance of that


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes:
        forecasts: a row for each forecast of a quote that came, in decimals: the `model`; the `origin`, whose quotes
            are the last that it used; the `date`, which is `horizon` rows later; the `instrument`; its `mean` and
            `std`; the `outcome`; the `pit`, which is the forecast's chance of a lower one; the `last` quote at the
            origin; the `log_score`, which is the log density of the outcome; and the `crps`.
        fits: for each model, the `Batch` of its fits by their last dates.
        notes: what the reader should know, one remark each.
    """

    forecasts: pd.DataFrame
    fits: dict[str, Batch]
    notes: tuple[str, ...]
    _instruments: Mapping[str, Instrument]
    _facts: dict[str, str]

    def _groups(self, model: str, by: str | None) -> Iterator[tuple[tuple, pd.DataFrame]]:
        """By horizon, instrument and any period of the forecasts' dates."""
        require_known("period", by, [*_PERIODS, None])
        require_known("model", model, self.fits)
        own = self.forecasts[self.forecasts["model"] == model]
        dates = own["date"].dt.tz_localize(None).dt
        periods = [] if by is None else [dates.year if by == "year" else dates.to_period(_PERIODS[by]).astype(str)]
        series = own["instrument"].astype(pd.CategoricalDtype(list(self._instruments)))
        return iter(own.groupby([own["horizon"], series, *periods], observed=True))

    def scores(self, by: str | None = None) -> pd.DataFrame:
        """Score each model's forecasts.

        Args:
            by: "year", "quarter" or "month", of the date that is forecast. By default all dates count together.

        Returns:
            A table by model, horizon, instrument and any period. It has the columns of `analysis.out_of_sample`; the
            mean `log_score`, for which more is better; and the mean `crps` in the `unit`, for which less is.
            `coverage_90` is the share of outcomes inside the 90% band. `kupiec_90` is the p-value that this is right,
            and `christoffersen_90` that misses do not cluster, both from forecasts that do not overlap. So too for 98.

        Raises:
            InputError: when the period is unknown.
        """
        rows = {
            (model, *key): scored(own, self._instruments[key[1]], key[0])
            for model in self.fits
            for key, own in self._groups(model, by)
        }
        return _table(rows, ["model", "horizon", "instrument", by])

    def compare(self, first: str, second: str, by: str | None = None) -> pd.DataFrame:
        """Diebold and Mariano's tests between two models, on the forecasts that both made.

        Args:
            first: the model that a negative statistic favours.
            second: the other.
            by: as in `scores`.

        Returns:
            A table by horizon, instrument and any period, with the `count` and the `ratio` of their RMSEs. The
            statistic for squared errors is `diebold_mariano`, with its two-sided `p_value`. Those for the whole
            distribution are `log_score` and `crps`, with `log_score_p` and `crps_p`.

        Raises:
            InputError: when a model or the period is unknown.
        """
        theirs = dict(self._groups(second, by))
        rows = {
            key: compared(own, theirs[key], self._instruments[key[1]], key[0])
            for key, own in self._groups(first, by)
            if key in theirs
        }
        return _table(rows, ["horizon", "instrument", by])

    def _comparisons(self) -> dict[str, pd.DataFrame]:
        return {f"{a} against {b}": self.compare(a, b) for a, b in itertools.combinations(self.fits, 2)}

    def _checks(self, scores: pd.DataFrame) -> dict[str, str]:
        """Those that each model's latest fit fails. Its bands are judged by these `scores`, if they fail there."""
        failed: dict[str, str] = {}
        for model, fits in self.fits.items():
            latest, suffix = fits[max(fits)], f" of {model}" * (len(self.fits) > 1)
            text = _miscalibrated(scores.loc[model], latest)
            own = checks(latest) | ({"calibration": worded(text)} if text else {})
            failed |= {code + suffix: text for code, text in own.items()}
        return failed

    def summary(self) -> str:
        """The checks that the latest fits fail, the main scores and the notes, as text to print."""
        shown = ["count", "rmse", "ratio", "p_value", *(f"coverage_{band}" for band in BANDS), "log_score", "crps"]
        formats = dict.fromkeys(["rmse", "log_score", "crps", "diebold_mariano"], ".2f") | {"count": ".0f"}
        title = "The ratio is of the RMSE to the random walk's, and the p-value is Diebold and Mariano's"
        scores = self.scores()
        tables = {title: scores[[*shown, "unit"]]}
        for pair, table in self._comparisons().items():
            tables[f"{pair}: Diebold-Mariano statistics, where a negative one favours the first"] = table
        texts = []
        for title, table in tables.items():
            numbers = dict.fromkeys(table.columns.drop("unit", errors="ignore"), ".3f") | formats
            flat = table.reset_index(list(table.index.names[1:]))
            texts += [f"{title}\n{summary.text_table(flat, numbers)}"] if len(table) else []
        return summary.framed(self._checks(scores), self._facts, texts, self.notes)

    def _save(self, folder: Path) -> None:
        from termjax.reporting import backtest_page  # matplotlib is slow to import

        named = {name: self.forecasts[name].map(as_text) for name in ("model", "instrument")}
        scores, by_year = self.scores(), self.scores("year")
        texts = {FORECASTS: self.forecasts.assign(**named).to_csv(index=False, lineterminator="\n")}
        texts |= {SCORES: to_csv(scores), BY_YEAR: to_csv(by_year)}
        disk.write({folder / name: text.encode() for name, text in texts.items()})
        failed = self._checks(scores)
        page = backtest_page.Content(scores, by_year, self._comparisons(), failed, self._facts, self.notes)
        backtest_page.write(page, folder / PAGE)

    def __repr__(self) -> str:
        span = " to ".join(f"{date:%Y-%m-%d}" for date in self.forecasts["date"].agg(["min", "max"]))
        return f"<Backtest of {', '.join(self.fits)}: {len(self.forecasts)} forecasts, {span}>"


def _miscalibrated(scores: pd.DataFrame, fit: Estimate) -> str | None:
    """From one model's scores, by horizon and instrument."""
    held, chance = scores[f"coverage_{BANDS[0]}"], scores[f"kupiec_{BANDS[0]}"]
    if (failing := held[(held < _TOO_FEW) & (chance < _BY_CHANCE / len(scores))]).empty:
        return None
    worst = list(failing.groupby("horizon").idxmin())
    found = listing(f"{held[horizon, name]:.0%} of {name} {counted(horizon, 'row')} ahead" for horizon, name in worst)
    if worst[0][0] > 1:
        cause = "Over many rows an error in the drift adds up, and these bands take it as known"
    elif fit.options.volatility is None:
        cause = "Let the variances move, with `--volatility garch`"
    else:
        cause = "Mend any other check that fails, or estimate more often, with `--refit-every`"
    return f"Out of sample the {BANDS[0]}% band holds only {found}. Do not rely on it there. {cause}."


def _table(rows: Mapping[tuple, Mapping[str, object]], levels: list[str | None]) -> pd.DataFrame:
    """Its levels keep the rows' order, so that pandas takes them for sorted, and does not warn of a lookup."""
    names = list(filter(None, levels))
    codes, labels = zip(*(pd.Index([key[i] for key in rows]).factorize() for i in range(len(names))), strict=True)
    index = pd.MultiIndex(labels, codes, names=names)
    return pd.DataFrame(list(rows.values()), index)
