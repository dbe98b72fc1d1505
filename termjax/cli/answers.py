"""What `premia`, `policy` and `credit` share, with the commands that carry their folders on."""

import argparse
import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import termjax as tj
from termjax.cli.model_arguments import NOT_CONVERGED
from termjax.cli.remembered import reading_of

if TYPE_CHECKING:
    from termjax.analysis.inference import Covariance

    AnyAnswer = tj.Premia | tj.PolicyPath | tj.CreditRisk

Answer = TypeVar("Answer", "tj.Premia", "tj.PolicyPath")


def reading(name: str, from_curves: list[str]) -> dict[str, object]:
    """For `read_files`: every series, among which the command chooses unless the user names them."""
    if name == "credit":
        return {}
    choices: dict[str, object] = {"every_kind": True, "from_curves": from_curves, "guesses_units": True}
    return choices | {"guesses_futures": True} if name == "policy" else choices


def remembering(answer: Answer, arguments: argparse.Namespace) -> Answer:
    """With the options that its files were read with."""
    if answer.fit is None:
        return answer
    return dataclasses.replace(answer, fit=dataclasses.replace(answer.fit, _reading=reading_of(arguments)))


def saved_in(answer: "AnyAnswer", name: str, out: Path) -> int:
    """Say so, and give the exit status."""
    from termjax.fitting.storage import ANSWERS

    print(f"\nSaved in {out}: see {ANSWERS[name]} and report.html.", file=sys.stderr)
    fits = [answer.common, *answer.values()] if isinstance(answer, Mapping) else [answer.fit]
    return NOT_CONVERGED if getattr(answer, "failures", None) or not all(fit.converged for fit in fits if fit) else 0


def delivered(answer: "AnyAnswer", name: str, out: Path) -> int:
    try:
        print(answer.summary(), flush=True)  # first, since the disk may be full
    finally:
        answer.save(out)
    return saved_in(answer, name, out)


class Request(NamedTuple):
    """What was asked of the fit in a folder: the command's `name`, and what else makes its answer again."""

    name: str
    choices: dict
    folder: Path

    @classmethod
    def of(cls, folder: Path) -> "Request | None":
        from termjax.fitting.storage import request_in

        return cls(*found, folder) if (found := request_in(folder)) else None

    @property
    def is_of_many(self) -> bool:
        """Whether the folder's own fit is that of many issuers' index."""
        return len(self.choices.get("names", ())) + len(self.choices.get("failures", ())) > 1

    def answer(self, result: "tj.Fit | tj.Posterior", covariance: "Covariance" = None) -> "AnyAnswer":
        fit = cast("tj.Fit", result)  # a posterior serves for its table and its page
        if self.name == "credit":
            from termjax.fitting.credit.result import Asked, of_fits, saved_fits

            return of_fits(*saved_fits(self.folder, fit, asked := Asked(**self.choices)), asked, covariance, None)
        if self.name == "policy":
            from termjax.fitting.policy.result import of_fit as path_of

            return path_of(fit, covariance=covariance, **self.choices)
        from termjax.fitting.premia.result import of_fit

        return of_fit(fit, covariance=covariance, **self.choices)

    def chosen(self, fit: "tj.Fit", panel: "tj.Panel") -> "tj.Panel":
        """Those of some new quotes that the command would use."""
        if self.name != "policy":
            from termjax.fitting.premia.bonds import without_last_months

            return without_last_months(panel)
        from termjax.fitting.policy.policy import later_quotes

        return later_quotes(fit, panel, self.choices["horizon"])
