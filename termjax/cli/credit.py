"""`termjax credit`."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import termjax as tj
from termjax.cli import answers, data_arguments
from termjax.cli.batch import file_names, resumable, selected
from termjax.cli.data_arguments import assignments
from termjax.cli.model_arguments import (
    add_curve,
    add_estimation,
    curve_from,
    estimation_from,
    rate_in,
)
from termjax.cli.remembered import reading_of
from termjax.errors import InputError, listing, require_known
from termjax.progress import progress_line


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("credit", help="find issuers' probabilities of default, alone and together")
    data_arguments.add_arguments(parser, "CDS spreads, upfronts or bonds: of one issuer, a file an issuer, or many")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="for the tables, the fits and a report")
    add_curve(parser)
    add = (group := parser.add_argument_group("estimation")).add_argument
    add("--given", metavar="DIR", help="in place of --curve, any fit of riskless rates")
    add("--tenors", type=data_arguments.items, action="extend", metavar="1Y,5Y", help="to report; by default 1Y to 10Y")
    ratio = "the risk-neutral intensity over the actual one, for real probabilities of default; repeat it by issuer"
    add("--intensity-ratio", action="append", default=[], metavar="[NAME=]RATIO", help=ratio)
    rate = "in its place, the share of like issuers that default in a year, such as 0.2%%; repeat it by issuer"
    add("--default-rate", action="append", default=[], metavar="[NAME=]RATE", help=rate)
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting, such as factors=1 or loss=0.75")
    add("--workers", type=int, metavar="N", help="for the issuers' fits; by default all the cores")
    add_estimation(group)
    parser.set_defaults(run=_credit)


def _by_name(texts: Sequence[str], flag: str, names: Sequence[str]) -> float | dict[str, float] | None:
    """A value with no name serves the issuers that have none of their own."""
    values = {}
    for name, _, text in (text.rpartition("=") for text in texts):
        if (value := rate_in(text)) is None:
            raise InputError(f"{flag} takes a number, or NAME=NUMBER for one issuer, not {text!r}.")
        require_known("issuer", name, ["", *names])
        values[name] = value
    return (dict.fromkeys(names, values.pop("")) if "" in values else {}) | values or None


def by_file(files: Sequence[str], read: Callable[[list[str]], "tj.Panel"], always: bool = False) -> "tj.Panel":
    """All the files' quotes. Where two have the same unnamed series on one date, each such file is an issuer's.

    With `always`, as for a folder of many issuers, any file's unnamed quotes are so.
    """
    import pandas as pd

    from termjax.instruments import is_risky

    files = list(dict.fromkeys(files))
    if len(files) == 1 and not always:
        return read(files)
    panels = {name: read([file]) for name, file in zip(file_names(files), files, strict=True)}

    def is_unnamed(series: "tj.Instrument") -> bool:
        return is_risky(series) and not series.issuer

    cells = [own.to_frame().loc[:, list(map(is_unnamed, own.instruments))].stack().dropna() for own in panels.values()]
    quotes = pd.concat(cells)
    if quotes.empty or not (always or (len(cells) > 1 and quotes.groupby(level=[0, 1]).nunique().max() > 1)):
        return read(files)
    if any(panel._inputs for panel in panels.values()):
        raise InputError("With a loss rate by date, the files' series must name their issuers, as in ACME:cds_5Y.")
    frames = [
        own.to_frame().set_axis(
            [dataclasses.replace(one, issuer=name) if is_unnamed(one) else one for one in own.instruments], axis=1
        )
        for name, own in panels.items()
    ]
    whole = pd.concat(frames).groupby(level=0).first()
    return tj.Panel(pd.DatetimeIndex(whole.index), tuple(whole.columns), whole.to_numpy())


def _credit(arguments: argparse.Namespace) -> int:
    from termjax.instruments import is_risky

    if arguments.curve and arguments.given:
        raise InputError("The curve and the given fit would both set the riskless rates. Leave one out.")
    panel = by_file(arguments.files, lambda files: data_arguments.read_files(arguments, files))
    panel = data_arguments.narrowed(arguments, panel, None, quietly=True)
    instruments = selected(panel, arguments.instruments) if arguments.instruments else None
    if instruments == []:
        raise InputError(f"The files have none of {listing(arguments.instruments)}, but {listing(panel.names, 8)}.")
    with progress_line("Loading JAX", None):
        from termjax.fitting.credit.choices import traded

        curve = tj.load_fit(arguments.given) if arguments.given else curve_from(arguments)
    if instruments or any(map(is_risky, panel.instruments)):
        data_arguments.warn_of_faults(
            (panel.select(instruments=instruments) if instruments else traded(panel)).quality()
        )
    label = file_names(arguments.files)[0]
    names = list(dict.fromkeys(series.issuer or label for series in panel.instruments if is_risky(series)))
    options = estimation_from(arguments) | {name: getattr(arguments, name) for name in ("tenors", "out", "workers")}
    options["intensity_ratio"] = _by_name(arguments.intensity_ratio, "--intensity-ratio", names)
    options["default_rate"] = _by_name(arguments.default_rate, "--default-rate", names)
    options |= {"settings": assignments(arguments.set, "--set"), "_reading": reading_of(arguments), "_name": label}
    with resumable(arguments.out):
        result = tj.credit(panel, curve=curve, instruments=instruments, progress=len(names) > 1 or None, **options)
    print(result.summary(), flush=True)
    return answers.saved_in(result, "credit", arguments.out)
