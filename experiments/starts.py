"""How often do widely scattered starts reach the best likelihood, and what does each of the search's remedies add?"""

import dataclasses
import math
import re
import warnings
from typing import Any, NamedTuple

import pandas as pd

import termjax as tj
from experiments.common import Page, data_file
from termjax.estimation.estimate import estimate
from termjax.estimation.objective import Objective, objective_of, starting_values
from termjax.estimation.options import Options
from termjax.estimation.search.policy import Policy
from termjax.estimation.search.remedies import REMEDIES, DrawingIn, Lifts, Remedy, Reordering, WiderNoise
from termjax.estimation.search.rounds import Evaluator, Rounds, Search, Start, Stopping
from termjax.fitting.machine import cores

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

    def panel(self) -> tj.Panel:
        panel = tj.read_panel(data_file(self.file), units="percent").select(**self.part)
        return panel.resample("month") if self.options.get("dt") == 1 / 12 else panel

    def objectives(self, scattered: int) -> dict[str, Objective]:
        """From the default starts, from scattered ones too, and from a fit to the first half; and after a stage."""
        panel, options = self.panel(), Options(**self.options)
        given = self.given and tj.fit(self.given.model, self.given.panel(), **self.given.options)
        half = tj.fit(self.model, panel.select(end=panel.dates[len(panel) // 2]), given=given, **self.options)
        found = {
            "default": objective_of(self.model, panel, options, given),
            "scattered": objective_of(self.model, panel, dataclasses.replace(options, starts=1 + scattered), given),
            "refit": objective_of(self.model, panel, options, given, starting_values(half)),
        }
        if given:
            staged = tj.fit(self.model, panel, given=given, **self.options)
            both = tj.Panel.from_frame(given.panel.to_frame().join(panel.to_frame(), how="outer"), units="decimal")
            found["joint"] = objective_of(staged.model, both, options, None, starting_values(staged))
        return found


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


@dataclasses.dataclass(frozen=True)
class Counted(Rounds):
    """Rounds that keep how many evaluations each of them took."""

    spent: list[int] = dataclasses.field(default_factory=list, compare=False)

    def after(self, evaluator: Evaluator, state: Start | Search) -> Search:
        search = super().after(evaluator, state)
        self.spent.append(int(search.evaluations) - int(state.spent if isinstance(state, Start) else state.evaluations))
        return search


def without(kind: type[Remedy]) -> Policy:
    return Policy(remedies=tuple(remedy for remedy in REMEDIES if not isinstance(remedy, kind)))


POLICIES = {
    "all": Policy(),
    "no giving up on laggards": Policy(first_leg=math.inf),
    "no wider noises": without(WiderNoise),
    "no reordering": without(Reordering),
    "no lifts": without(Lifts),
    "no drawing in": without(DrawingIn),
    "no end to futile rounds": Policy(Rounds(stopping=Stopping(futile=-math.inf))),
    "no end to lost searches": Policy(Rounds(stopping=Stopping(lost=math.inf))),
}


def searched(objective: Objective, policy: Policy) -> dict[str, Any]:
    rounds = Counted(stopping=policy.rounds.stopping)
    found = estimate(objective, lambda _: None, cores(), policy=dataclasses.replace(policy, rounds=rounds))
    reached, tried = map(int, (re.findall(r"(\d+) of (\d+) starts", " ".join(found.notes)) or [(1, 1)])[0])
    counts = {"reached": reached, "starts": tried, "evaluations": sum(rounds.spent)}
    return {"loglik": found.loglik, "converged": found.converged, **counts}


def main(argv: list[str] | None = None, names: tuple[str, ...] = tuple(CASES)) -> None:
    page, rows = Page("starts", __doc__, argv), {}
    if data_file(SWAPS) is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    scattered = 3 if page.quick else 20
    for name in names[: 1 if page.quick else None]:
        with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
            for origin, objective in CASES[name].objectives(scattered).items():
                for label, policy in list(POLICIES.items())[: 2 if page.quick else None]:
                    rows[name, origin, label] = searched(objective, policy)
                    print(f"{name}, {origin}, {label}: {rows[name, origin, label]}", flush=True)
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["case", "from", "remedies"])
    whole = table.xs("all", level="remedies")
    page.table("starts", f"The default starts, {scattered} scattered ones, and refits", whole.round(2).astype(str))
    change = (table.astype(float) - whole.astype(float).loc[table.index.droplevel(-1)].to_numpy()).round(2)
    page.table("remedies", "What changes without each remedy", change[change.any(axis=1)])


if __name__ == "__main__":
    main()
