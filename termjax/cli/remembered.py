"""The options with which a fit's files were read. They are saved with it, and `update` reads with them again."""

import argparse
import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import termjax as tj
from termjax.cli import data_arguments
from termjax.errors import InputError

if TYPE_CHECKING:
    from termjax.estimation.record import Estimate, Reading

_OF_ONE_FILE = ("sheet", "encoding", "date_format", "decimal_mark", "maturities", "column", "terms")
_OF_ANY_FILE = ("units", "kind", "conventions", "coupon", "duplicates", "compounding")
_CHOOSING = ("instruments", "resample", "clean")


def reading_of(arguments: argparse.Namespace) -> "Reading":
    """Those that were given; and the units and dates' format, where the files agreed and one row would not tell."""
    inferred = {name: min(found) for name, found in vars(arguments).get("inferred", {}).items() if len(found) == 1}
    reading = {name: getattr(arguments, name) for name in (*_OF_ANY_FILE, *_OF_ONE_FILE, *_CHOOSING)}
    reading["kind"] = arguments.kind or inferred.get("kind")
    reading["meetings"] = arguments.meetings and str(Path(arguments.meetings).absolute())
    reading["date_format"] = arguments.date_format or inferred.get("date_format")
    reading["units"] = [*(arguments.units or ()), *filter(None, [inferred.get("units")])]
    reading["terms"] = arguments.terms and str(Path(arguments.terms).absolute())
    reading["curve"] = [
        str(path.absolute()) for path in map(Path, vars(arguments).get("curve") or ()) if path.is_file()
    ]
    return {name: value for name, value in reading.items() if value}


def recalled(arguments: argparse.Namespace, reading: "Reading", names: Sequence[str]) -> argparse.Namespace:
    """The arguments, with those of these options that they leave out."""
    missing = {name: reading[name] for name in names if name in reading and not getattr(arguments, name)}
    return argparse.Namespace(**vars(arguments) | missing)


def for_curve(arguments: argparse.Namespace, reading: "Reading") -> argparse.Namespace:
    return recalled(arguments, reading, ["curve", "units", "conventions", "duplicates"])


def resamples(arguments: argparse.Namespace, reading: "Reading") -> bool:
    """Whether any resampling is left to the fit, which has the period's earlier dates."""
    return arguments.resample in (None, reading.get("resample"))


def _read(arguments: argparse.Namespace, files: Sequence[str], reading: "Reading", **choices: object) -> "tj.Panel":
    """Today's file may be of another kind than the history's. If the options do not suit it, it is read with fewer."""
    first = recalled(arguments, reading, [*_OF_ANY_FILE, *_OF_ONE_FILE, "instruments"])
    try:
        return data_arguments.read_files(first, files, **choices)
    except (InputError, OSError):
        for fewer in (recalled(arguments, reading, _OF_ANY_FILE), arguments):
            with contextlib.suppress(InputError):
                return data_arguments.read_files(fewer, files, **choices)
        raise


def _with_meetings(arguments: argparse.Namespace, panel: "tj.Panel", fit: "Estimate") -> "tj.Panel":
    """From the command's list or else the fit's own file, if it is still there. The fit has any earlier meetings."""
    from termjax.data.pytree import dates_from
    from termjax.instruments.meetings import listed_in

    arguments = recalled(arguments, fit._reading, ["meetings"] * Path(str(fit._reading.get("meetings"))).is_file())
    if "meetings" not in fit.panel._inputs or not arguments.meetings:
        return panel
    scheduled, unscheduled = data_arguments.meetings_from(arguments)
    earlier, surprises = map(dates_from, listed_in(fit.panel._inputs["meetings"]))
    scheduled = scheduled.union(earlier[earlier < scheduled.min()]) if len(scheduled) else earlier
    return panel.select(start=fit.panel.dates[0]).with_meetings(scheduled, unscheduled=unscheduled.union(surprises))


def new_quotes(arguments: argparse.Namespace, files: Sequence[str], fit: "Estimate", **choices: object) -> "tj.Panel":
    """`choices` are as in `read_files`."""
    from termjax.data.bond_quotes import quoted_like
    from termjax.data.placing import meaning_of
    from termjax.estimation.record import stages_of
    from termjax.instruments.bonds import lineage_of
    from termjax.instruments.instrument import is_forward_swap

    reading, own = fit._reading, [one for stage in stages_of(fit) for one in stage.panel.instruments]
    later = resamples(arguments, reading)
    requests = [*fit.model.reads, *(one.name if is_forward_swap(one) else one.kind for one in own)]
    earlier = {name: meaning_of(stage.panel, name) for stage in stages_of(fit) for name in stage.panel.names}
    panel = _read(arguments, files, reading, requests=requests, own_dates=later, earlier=earlier, **choices)
    panel = quoted_like(panel._named_as(own), fit.panel)
    chosen = recalled(arguments, reading, [] if arguments.accept else ["clean"])
    chosen.resample, chosen.meetings = None if later else arguments.resample, None
    panel = _with_meetings(arguments, data_arguments.narrowed(chosen, panel, arguments.instruments, quietly=True), fit)
    names = {one.name for one in own}
    if "instruments" in reading and not arguments.instruments:  # then no other contract is to join
        others = [one for one in panel.instruments if one.name in names or not lineage_of(one)]
        return panel.select(instruments=others or panel.instruments)
    return panel
