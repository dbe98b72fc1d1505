"""Run every paper's script, and write the validation record as one page."""

import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from experiments.common import OUTPUT, parser_for
from experiments.record import CLOSE, NEAR, RECORD

# Each script, its section's heading, and the page of its model.
SCRIPTS = {
    "chen_cheng_wu_2013": ("Chen, Cheng and Wu (2013)", "models/cascade.md"),
    "chen_cheng_wu_2005": ("Chen, Cheng and Wu (2005)", "models/credit-liquidity.md"),
    "filipovic_trolle": ("Filipović and Trolle (2013)", "models/interbank.md"),
    "elizalde_2005": ("Elizalde (2005)", "models/common-factors.md"),
    "credit_correlation": ("Elizalde's question, with hazards that cannot be negative", "models/hazard.md"),
    "simon_2005": ("Simon (2005)", "models/structural.md"),
    "other_models": ("Other models", "models.md"),
}
VERDICTS = {
    "reproduces": f"on the paper's own quotes or estimates, every figure is within {CLOSE:.0%}, or the claim holds",
    "agrees": "the same, on other real quotes",
    "near": f"every figure is within {NEAR:.0%}",
    "differs": "further off, or the claim fails. On other quotes that may be the market's doing, and no one's error",
    "no test": "simulated quotes, or nothing printed to compare with",
    "not possible": "for the reason given",
}
NUMERALS = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]
INTRODUCTION = """# Validation

Each table and figure of the five papers, beside termjax's. `python -m experiments.papers --page docs/validation.md`
writes this page, with `TERMJAX_DATA` set to the folder of real quotes. Without it the scripts simulate, and say so.
A row shows a few figures of its table. The whole tables, the pictures and the fits go to `experiments/output/`, where
`--resume` finds the fits of a run that was stopped. `--only SCRIPT` writes one section again.

Fits begin at the model's default starts, but a joint fit starts from its stages, and a fit to half of a sample from the
whole one. None starts at a published answer. Where a fit fails a [check](checks.md), read what that says before
relying on its numbers. The lists leave out `calibration`, `mispriced`, `no-floor` and `short-sample`, which bear on
forecasts and premia.
Verdicts are computed, and for a small figure a gap is measured against 2.5 bp of pricing error
or 30 bp of spread.
"""


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines) + "\n"


def place(row: dict[str, str]) -> tuple:
    """Tables, then figures, each by number; then the rest as they came."""
    kind, _, label = row["item"].partition(" ")
    if not kind.startswith(("Table", "Figure")):
        return (2,)
    label = label.split()[0].strip(",;")
    number = int(label) if label.isdigit() else 1 + NUMERALS.index(label) if label in NUMERALS else 100
    return kind.startswith("Figure"), number, label


def section(heading: str, link: str, record: dict[str, Any]) -> str:
    sources = "".join(f"- **{label}.** {about}\n" for label, about in record["sources"].items())
    rows = [list(row.values()) for row in sorted(record["rows"], key=place)]
    parts = [f"## {heading}\n", f"[The model's page]({link}) has its equations and cautions.\n", sources]
    parts.append(table(["item", "what", "paper", "termjax", "data", "verdict"], rows))
    if fits := [[name, *fit.values()] for name, fit in record["fits"].items()]:
        parts.append(table(["fit", "log-likelihood", "converged", "failed checks"], fits))
    return "\n".join(parts)


def page_of(records: dict[str, dict[str, Any]], earlier: str) -> str:
    """A script that has no record keeps its section of the `earlier` page."""
    kept = {
        text.partition("\n")[0]: text.rstrip() + "\n" for text in re.split(r"^(?=## )", earlier, flags=re.MULTILINE)
    }
    sections = [
        section(heading, link, records[name]) if name in records else kept[f"## {heading}"]
        for name, (heading, link) in SCRIPTS.items()
    ]
    counts = Counter(re.findall(r"\| \*\*([a-z ]+)\*\*\.", "".join(sections)))
    key = table(["verdict", "means", "rows"], [[name, about, str(counts[name])] for name, about in VERDICTS.items()])
    return "\n".join([INTRODUCTION, key, *sections])


def main(argv: list[str] | None = None) -> None:
    parser = parser_for(__doc__, OUTPUT)
    parser.add_argument("--page", type=Path, metavar="FILE", help="by default validation.md in the output folder")
    parser.add_argument("--only", choices=SCRIPTS, help="run this script alone, and keep the page's other sections")
    arguments, records = parser.parse_args(argv), {}
    flags = ["--quick"] * arguments.quick + ["--resume"] * arguments.resume
    for name in [arguments.only] if arguments.only else SCRIPTS:
        folder = arguments.out.resolve() / name
        if not (arguments.resume and (folder / RECORD).is_file()):
            # In a process of its own, since one can map only so much compiled code.
            command = [sys.executable, "-m", f"experiments.{name}", "--out", str(folder), *flags]
            if subprocess.run(command, cwd=OUTPUT.parent.parent, check=False).returncode:
                raise SystemExit(f"experiments.{name} failed. Add --resume to go on from its saved fits.")
        records[name] = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    path = arguments.page or arguments.out / "validation.md"
    path.write_text(page_of(records, path.read_text(encoding="utf-8") if arguments.only else ""), encoding="utf-8")
    print(f"Wrote {path}.")


if __name__ == "__main__":
    main()
