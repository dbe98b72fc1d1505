"""What the experiments share: their arguments, the real data if there are any, and the page that each one writes."""

import argparse
import os
from pathlib import Path
from typing import Any

import pandas as pd

OUTPUT = Path(__file__).parent / "output"


def data_file(name: str) -> Path | None:
    """A file of real market data, or None where TERMJAX_DATA is unset. The caller then simulates, and says so."""
    folder = os.environ.get("TERMJAX_DATA")
    return Path(folder) / name if folder else None


def parser_for(about: str, out: Path) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--quick", action="store_true", help="fewer and smaller fits")
    parser.add_argument("--resume", action="store_true", help="keep any fits that the last run saved in this folder")
    parser.add_argument("--out", type=Path, default=out, metavar="DIR")
    return parser


class Page:
    """Text, tables and figures, printed as they come and saved in the output folder as results.md and files beside it.

    Attributes:
        quick: whether `--quick` asked for the short version that the tests run.
        resume: whether `--resume` asked to go on from the fits that the last run saved.
    """

    def __init__(self, name: str, about: str, argv: list[str] | None = None) -> None:
        arguments = parser_for(about, OUTPUT / name).parse_args(argv)
        self.quick: bool = arguments.quick
        self.resume: bool = arguments.resume
        self.folder: Path = arguments.out
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "results.md").write_text("")
        self.say(f"# {about.strip().splitlines()[0]}")

    def say(self, text: str) -> None:
        print(f"{text}\n", flush=True)
        with (self.folder / "results.md").open("a", encoding="utf-8") as file:
            file.write(f"{text}\n\n")

    def table(self, name: str, title: str, table: pd.DataFrame | pd.Series) -> None:
        table.to_csv(self.folder / f"{name}.csv")
        self.say(f"## {title}\n\n```\n{table.to_string(float_format=lambda value: f'{value:.5g}')}\n```")

    def figure(self, name: str, title: str, figure: Any) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        self.say(f"![{title}]({name}.png)")
