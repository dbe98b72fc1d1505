"""`termjax demo`, `fit`, `stages` and `report`."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import termjax as tj
from termjax import disk
from termjax.cli.answers import Request
from termjax.cli.batch import failed_checks, resumable
from termjax.cli.data_arguments import panel_from
from termjax.cli.folders import (
    STAGE_TABLES,
    compare_folder,
    folder_of,
    print_and_save,
    restore,
    save_posterior_table,
    withdraw_stage_tables,
)
from termjax.cli.model_arguments import (
    NOT_CONVERGED,
    add_curve,
    add_fit_command,
    add_posterior,
    curve_from,
    fit_arguments,
    saved_result,
)
from termjax.cli.models import add_own_model
from termjax.cli.remembered import reading_of
from termjax.progress import progress_line

_INSTRUMENTS = ("libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y")
_DATES = 1142
_NOISE = 1.6e-4


def register(commands: Any) -> None:
    parser = commands.add_parser("demo", help="fit a simulated panel, and print the estimates beside the truth")
    parser.set_defaults(run=_demo)

    parser = add_fit_command(commands, "fit", "estimate a model from files of quotes", "the folder to save the fit in")
    add_curve(parser)
    parser.set_defaults(run=_fit)

    about = "fit the rate, common, sector and own factors, each given those before"
    files = "the issuers' quotes and, without --given or --curve, the riskless rates; they join on date"
    parser = add_fit_command(commands, "stages", about, "for each fit and the tables; run again to resume", files)
    add_curve(parser)
    add = parser.add_argument_group("the stages").add_argument
    add("--until", choices=["rates", "common", "sector", "own"], help="the last stage; by default own")
    add("--joint", action="store_true", help="also estimate the common and the sector factors at once")
    add("--workers", type=int, metavar="N", help="for the sectors and the issuers; by default all the cores")
    parser.set_defaults(run=_stages)

    parser = commands.add_parser("report", help="write a saved fit's tables and figures as one HTML page")
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="the folder that fit wrote; or a batch's, to compare its names"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="the page to write; by default DIR/report.html")
    parser.add_argument("--tables", type=Path, metavar="DIR", help="also write each table there, as CSV and LaTeX")
    kinds = ["sandwich", "hessian", "outer-product", "newey-west", "staged"]
    bands = parser.add_mutually_exclusive_group()
    bands.add_argument("--covariance", choices=kinds, help="the standard errors to show; by default the fit's own")
    add_posterior(bands)
    add_own_model(parser)
    parser.set_defaults(run=_report)


def _demo(_: argparse.Namespace) -> int:
    from termjax.modelling.entries import entries
    from termjax.reporting.summary import text_table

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


def _fit(arguments: argparse.Namespace) -> int:
    model, keywords = fit_arguments(arguments)
    from termjax.fitting import storage

    panel = panel_from(arguments, model.reads)
    storage.require_room(arguments.out, keywords["given"])
    fit = tj.fit(model, panel, curve=curve_from(arguments), **keywords)
    return print_and_save(dataclasses.replace(fit, _reading=reading_of(arguments)), arguments.out)


def _tables(fits: Any) -> list[Any]:
    issuers = tj.analysis
    shares = [issuers.spread_shares(fits), issuers.spread_shares(fits, "quotes")]
    return [*shares, issuers.stage_errors(fits), issuers.fraction_explained(fits)]


def _stages(arguments: argparse.Namespace) -> int:
    panel, (model, keywords) = panel_from(arguments), fit_arguments(arguments)
    keywords |= {name: getattr(arguments, name) for name in ("until", "joint", "out", "workers")}
    with resumable(arguments.out):
        fits = tj.fit_stages(model, panel, curve=curve_from(arguments), _reading=reading_of(arguments), **keywords)
    table = fits.table
    print(table[["converged", "loglik", "dates", "checks"]].to_string(float_format="{:.3f}".format, na_rep=""))
    for text in failed_checks(fits):
        print(f"\n{text}")
    tables = {} if arguments.until == "rates" else dict(zip(STAGE_TABLES, _tables(fits), strict=True))
    for name, found in tables.items():
        print(f"\n{STAGE_TABLES[name]}\n{found.to_string(float_format='{:.4g}'.format, na_rep='')}")
    for name, status in table.loc[~table["converged"], "status"].items():
        print(f"\n{name}: {status}")
    disk.write({arguments.out / name: tj.to_csv(found).encode() for name, found in tables.items()})
    if not tables:
        withdraw_stage_tables(arguments.out)
    print(f"\nSaved in {arguments.out}. Every estimate and note is in summary.csv there.", file=sys.stderr)
    return 0 if table["converged"].all() else NOT_CONVERGED


def _report(arguments: argparse.Namespace) -> int:
    with progress_line("Loading JAX", None):
        from termjax.fitting.batch.summary import SUMMARY
        from termjax.fitting.posterior.store import FOLDER
        from termjax.fitting.storage import INDEX

    restore(arguments, arguments.folder)
    if (arguments.folder / SUMMARY).is_file() and not (arguments.folder / INDEX).exists() and not arguments.posterior:
        print(compare_folder(arguments, arguments.folder, arguments.out, arguments.tables, arguments.covariance))
        return 0
    fit, folder = saved_result(arguments), folder_of(arguments.folder)
    page = arguments.out or (folder / FOLDER if arguments.posterior else folder) / "report.html"
    if isinstance(fit, tj.Posterior) and arguments.out is None:
        save_posterior_table(fit, folder)
    if (request := Request.of(folder)) and not (request.is_of_many and arguments.posterior):
        request.answer(fit, arguments.covariance)._report(page, arguments.covariance, arguments.tables)
    elif isinstance(fit, tj.Posterior):
        fit.report(page, tables=arguments.tables)
    else:
        fit.report(page, covariance=arguments.covariance, tables=arguments.tables)
    print(page)
    return 0
