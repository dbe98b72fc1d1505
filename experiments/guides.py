"""Run the guides as a reader would, and put their real output and figures in the docs.

Each page runs in a scratch folder that holds the real files it names. Its `sh` blocks go to the shell, and use the
`termjax` and `python` that are first on PATH. Its `python` blocks run here, in one namespace. A `text` block directly
after either gets what that block printed, and any PNG that the page saves goes to docs/figures.

A comment on the line before a block changes that:

    <!-- skip -->                         do not run this block
    <!-- file: mymodel.py -->             also save this block under that name
    <!-- keep: Model .. Status | 10Y -->  before a `text` block: only these lines, each named by how it starts
"""

import argparse
import contextlib
import io
import re
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from PIL import Image

import termjax as tj
from experiments.common import data_file

ROOT = Path(__file__).parents[1]
GUIDES = (
    "tutorial",
    "premia",
    "posterior",
    "changes",
    "policy",
    "curves",
    "volatility",
    "credit",
    "risk",
    "batches",
    "sensitivities",
    "writing-a-model",
    "paper",
    "models/real-nominal",
)
LARGEST_FIGURE = 100_000  # bytes
BLOCK = re.compile(
    r"^(?:<!-- (?P<order>skip|file|keep):? ?(?P<detail>[^\n]*?) ?-->\n+)?```(?P<language>\w*)\n(?P<body>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)
# By the name that the guides use: the file in TERMJAX_DATA, and a pattern for the columns to take, if not all.
FILES = {
    "FRB_H15.csv": ("raw/fed_h15_treasuries.csv", None),
    "feds200628.csv": ("gsw_parameters_monthly.csv", None),
    "mean_tbill_level.xlsx": ("raw/spf_mean_tbill_level.xlsx", None),
    "mean_bill10_level.xlsx": ("raw/spf_mean_bill10_level.xlsx", None),
    "feds200805.csv": ("tips_zero_monthly.csv", None),
    "mean_cpi_level.xlsx": ("raw/spf_mean_cpi_level.xlsx", None),
    "mean_cpi10_level.xlsx": ("raw/spf_mean_cpi10_level.xlsx", None),
    "swaps.csv": ("usd_libor_swaps_1995_2015.csv", "date|libor_[36]M|swap_(?!4Y)"),
    "fed_funds_futures.csv": ("overnight/fed_funds_futures.csv", None),
    "DFF.csv": ("overnight/fed_funds_fixings.csv", None),
    "fomc.csv": ("overnight/fomc_meetings.csv", None),
    "ofz_prices.csv": ("bonds_russia_dirty_prices.csv", None),
    "ofz_payments.csv": ("bonds_russia_payments.csv", None),
    "swaptions.csv": ("options/usd_libor_swaptions_weekly.csv", "date|swap_(?![23]0Y)|swaptionvol"),
    "ibm.csv": ("cds_ibm.csv", None),
    "banks.csv": ("cds_banks.csv", "date|(CITI|DEUTSCHE|UBS):cds_(1|3|5|10)Y"),
    "sovereigns.csv": ("cds_sovereigns_2003_2010.csv", "date|BRAZIL|KOREA|MEXICO|TURKEY"),
    "fama_bliss.csv": ("ust_zero_macro_1972_2000.csv", "date|zero"),
}


class GuideError(Exception):
    """A page cannot be followed as it is written."""


def real_file(name: str) -> bytes:
    source, columns = FILES[name]
    path = data_file(source)
    if path is None:
        raise GuideError(f"It needs {name}. Set TERMJAX_DATA to the folder of real market data.")
    if columns:
        rows = [line.split(",") for line in path.read_text().splitlines()]
        wanted = [place for place, header in enumerate(rows[0]) if re.match(columns, header)]
        return "".join(",".join(row[place] for place in wanted) + "\n" for row in rows).encode()
    if name == "feds200805.csv":  # as the Board heads them
        return re.sub(r"real_(\d+)Y", lambda found: f"TIPSY{found[1]:0>2}", path.read_text()).encode()
    return in_the_boards_layout(path) if name == "feds200628.csv" else path.read_bytes()


def in_the_boards_layout(parameters: Path) -> bytes:
    """Only the parameters at month ends are at hand. The Board's file has the zero yields that they give too."""
    years = range(1, 11)
    yields = tj.read_panel(parameters, units="percent", instruments=[f"zero_{year}Y" for year in years]).to_frame()
    table = pd.read_csv(parameters, index_col=0, parse_dates=True)
    table[[f"SVENY{year:02}" for year in years]] = (100 * yields).round(4)
    return table.to_csv(index_label="Date", na_rep="NA").encode()


def excerpt(output: str, keep: str) -> str:
    """The lines and ranges that `keep` names, in order. A blank line stays wherever one lay between two of them."""
    lines, kept, end = output.splitlines(), [], 0

    def find(start: str, after: int) -> int:
        for place in range(after, len(lines)):
            if lines[place].lstrip().startswith(start.strip()):
                return place
        raise GuideError(f"No line starts with {start.strip()!r} where it is expected in:\n{output}")

    for part in keep.split("|"):
        opening, _, closing = part.partition(" .. ")
        first = find(opening, end)
        if kept and "" in lines[end:first]:
            kept.append("")
        end = 1 + (find(closing, first + 1) if closing else first)
        kept += lines[first:end]
    return "\n".join(kept)


def in_shell(code: str) -> str:
    done = subprocess.run(["sh", "-ec", code], stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise GuideError(f"This ended with status {done.returncode}:\n{code}{done.stdout}{done.stderr}")
    return done.stdout


def in_python(code: str, namespace: dict[str, object]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return printed.getvalue()


def followed(text: str) -> str:
    """Run a page's blocks in the current folder, and return the page with their output."""
    namespace: dict[str, object] = {"__name__": "example"}
    page, end, output = "", 0, None
    for block in BLOCK.finditer(text):
        order, detail, language, body = block.groups()
        if language == "text" and output is not None and not text[end : block.start()].strip():
            shown = excerpt(output, detail) if order == "keep" else output.strip("\n")
            if not shown:  # as when a command fails ahead of `| head`
                raise GuideError(f"Nothing was printed to replace:\n{body}")
            body = "".join(f"{line.rstrip()}\n" for line in shown.splitlines())
        output = None
        if order == "file":
            Path(detail).write_text(body, encoding="utf-8")
        if order != "skip" and language in ("sh", "python"):
            output = in_shell(body) if language == "sh" else in_python(body, namespace)
        page, end = f"{page}{text[end : block.start('body')]}{body}```", block.end()
    return page + text[end:]


def compact(figure: Path) -> bytes:
    """A palette halves a plot's size, and changes nothing that the eye can see."""
    with Image.open(figure) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(small := io.BytesIO(), "png", optimize=True)
    if small.tell() >= LARGEST_FIGURE:
        raise GuideError(f"{figure.name} has {small.tell()} bytes. Save it with a lower dpi.")
    return small.getvalue()


def regenerated(page: Path, figures: Path) -> dict[Path, bytes]:
    """What the page and each of its figures should hold."""
    text = page.read_text(encoding="utf-8")
    downloads = {name: real_file(name) for name in FILES if name in text}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, content in downloads.items():
            Path(name).write_bytes(content)
        found = {page: followed(text).encode()}
        return found | {figures / figure.name: compact(figure) for figure in sorted(Path().glob("*.png"))}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    every = [*(ROOT / "docs" / f"{name}.md" for name in GUIDES), ROOT / "README.md"]
    parser.add_argument("pages", nargs="*", type=Path, default=every, metavar="PAGE", help="by default all the guides")
    parser.add_argument("--check", action="store_true", help="run everything, and write nothing")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "figures", metavar="DIR")
    arguments = parser.parse_args(argv)
    for page in arguments.pages:
        print(page.name, flush=True)
        try:
            files = regenerated(page.resolve(), arguments.figures.resolve())
        except (GuideError, FileNotFoundError) as error:
            raise SystemExit(f"{page.name}: {error}") from None
        for path, content in files.items():
            if not path.is_file() or path.read_bytes() != content:
                print(f"  {path.name} {'would change' if arguments.check else 'is rewritten'}", flush=True)
                if not arguments.check:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(content)


if __name__ == "__main__":
    main()
