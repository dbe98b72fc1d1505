"""How often the bootstrapped tests reject a true null, and a false one."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd

import termjax as tj
from experiments import coverage, macro
from experiments.common import Page
from termjax.analysis import breaks

_LEVEL = 0.05


def macro_rejections(truth: tj.Model, panels: int, every: int = 1) -> dict[str, float]:
    """Over 29 years of months, with the macro series known `every` so many."""
    rows = []
    for seed in range(panels):
        panel = macro.simulated(truth, seed)
        unseen = (np.arange(len(panel))[:, None] % every > 0) & (np.arange(len(panel.names)) >= len(macro.YIELDS))
        fit = tj.fit(
            tj.models.DNS(), panel.with_values(np.where(unseen, np.nan, panel.values)), dt=macro.STEP, progress=False
        )
        p_values = tj.analysis.macro_test(fit, draws=199, seed=seed).p_value
        rows.append({"all the series": p_values["all"], "one series": p_values.iloc[1]})
    return (100 * (pd.DataFrame(rows) <= _LEVEL).mean()).to_dict()


def with_break(before: tj.Model, after: tj.Model, months: int, seed: int) -> tj.Panel:
    dates, half = pd.date_range("1990", periods=months, freq="ME"), months // 2
    options = {"noise": 5e-4, "dt": 1 / 12, "return_states": True}
    state = np.asarray(coverage.drawn(before, coverage.YIELDS, 1, seed, 5e-4, 1 / 12)[1])[0]
    early, states = tj.simulate(before, coverage.YIELDS, dates[: half + 1], key=2 * seed, state=state, **options)
    late, _ = tj.simulate(after, coverage.YIELDS, dates[half:], key=2 * seed + 1, state=states.iloc[-1], **options)
    return tj.Panel(dates, coverage.YIELDS, np.vstack([early.values[:half], late.values]))


def break_rejections(before: tj.Model, after: tj.Model, months: int, panels: int) -> dict[str, float]:
    """Each panel has one draw under its own null, and all share those (Giacomini, Politis and White 2013)."""
    found: dict[bool, list[np.ndarray]] = {False: [], True: []}
    for seed in range(panels):
        fit = tj.fit(tj.models.AFNS(), with_break(before, after, months, seed), progress=False, **coverage.MONTHLY)
        groups = {"all": list(fit.free_names), "drift": [n for n in fit.free_names if n.startswith(("kappa", "theta"))]}
        dates = [breaks.candidate_rows(fit.panel.dates, date) for date in (fit.panel.dates[months // 2], None)]
        for is_drawn, own in ((False, fit), (True, breaks.refit_under_the_null(fit, jax.random.key(seed)))):
            found[is_drawn].append(
                np.ravel([breaks.rarity(breaks.statistics(own, groups, rows, False)) for rows in dates])
            )
    rejected = 100 * np.mean(found[False] > np.nanquantile(found[True], 1 - _LEVEL, axis=0), axis=0)
    names = [f"{group}, {date} date" for date in ("given", "unknown") for group in groups]
    return dict(zip(names, rejected, strict=True))


def main(argv: list[str] | None = None) -> None:
    page = Page("referee", __doc__, argv)
    few, many = (2, 4) if page.quick else (100, 400)
    calm, slow = coverage.REVERTING, coverage.NEAR_UNIT_ROOT
    louder = dataclasses.replace(calm, sigma=1.5 * calm.sigma)
    higher = dataclasses.replace(calm, theta=calm.theta + np.array([0.03, 0, 0]))
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        rows = {"no break, near a unit root, 10 years": break_rejections(slow, slow, 120, 4 * many)}
        if not page.quick:
            rows["no break, near a unit root, 30 years"] = break_rejections(slow, slow, 360, 2 * many)
            rows["no break, reverting, 30 years"] = break_rejections(calm, calm, 360, 2 * many)
            rows["volatilities half as high again"] = break_rejections(calm, louder, 360, 2 * few)
            rows["the level's mean 3 points higher"] = break_rejections(calm, higher, 360, 2 * few)
        page.table("breaks", "Percent of panels in which break_test rejects at 5%", pd.DataFrame(rows).T)
        rows = {"null": macro_rejections(macro.NULL, many)}
        if not page.quick:
            rows["null, quarterly macro series"] = macro_rejections(macro.NULL, 2 * few, every=3)
            rows["as fitted"] = macro_rejections(macro.TRUTH, few)
        page.table("macro", "Percent of panels in which macro_test rejects at 5%", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
