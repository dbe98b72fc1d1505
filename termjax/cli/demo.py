"""`termjax demo`."""

import argparse
from typing import Any

from termjax.cli.model_arguments import NOT_CONVERGED

_INSTRUMENTS = ("libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y")
_DATES = 1142
_NOISE = 1.6e-4


def register(commands: Any) -> None:
    parser = commands.add_parser("demo", help="fit a simulated panel, and print the estimates beside the truth")
    parser.set_defaults(run=run)


def run(_: argparse.Namespace) -> int:
    import termjax as tj
    from termjax.modelling.entries import entries
    from termjax.reporting.progress import progress_line
    from termjax.reporting.text import text_table

    with progress_line("Simulating", None):
        truth = tj.models.Cascade.published("rates")
        panel = tj.simulate(truth, _INSTRUMENTS, _DATES, key=0, noise=_NOISE, state=[0.01, 0.03, 0.05])
    print(f"These data are simulated: {_DATES} days of LIBOR and swap rates, from the cascade model at the estimates")
    print(f"of {truth.estimates['rates'][0]}. The fit starts from the data, not from the truth.\n", flush=True)
    result = tj.fit(tj.models.Cascade(), panel)
    table = result.parameters[["estimate", "std_error"]]
    table.insert(0, "truth", [(entries(truth) | {"noise": _NOISE})[name] for name in table.index])
    print(text_table(table, {"truth": ".4g", "estimate": ".4g", "std_error": ".2g"}))
    print(f"\nLog-likelihood {result.loglik:.3f}; {result.status}.")
    print("To fit a file of your own: termjax fit cascade FILE --units percent --out DIR")
    return 0 if result.converged else NOT_CONVERGED
