"""`termjax read`: show market data as termjax understands it."""

import argparse
import io
import sys

from termjax.cli import data_arguments


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "read",
        help="print market data as termjax reads it",
        description="Print the panel as CSV, with ISO dates ascending and quotes in decimals.",
    )
    data_arguments.add_arguments(parser)
    parser.add_argument("--quality", action="store_true", help="print each series' gaps, stale quotes and spikes")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    panel = data_arguments.panel_from(arguments)
    table = panel.quality() if arguments.quality else panel.to_frame()
    if panel.loss is not None and not arguments.quality:
        table["loss"] = panel.loss
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # An issuer's name must read back, whatever the locale.
    # Fifteen digits hide the rounding of a change of units: 0.0589, not 0.058899999999999994.
    table.to_csv(sys.stdout, float_format="%.15g", date_format="%Y-%m-%d", lineterminator="\n")
    return 0
