"""Each `termjax` command of the README and the guides, on the real files that they name, over the import of JAX.

A page runs twice, each time in a new folder: first with an empty cache, and then with the cache that this left.
"""

import contextlib
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.guides import BLOCK, FILES, GUIDES, ROOT, real_file
from scripts.benchmarks.command import FLOOR, measured
from scripts.benchmarks.harness import Row

_COMMAND = re.compile(r"^termjax ((?:[^\n|>\\]|\\\n)+)", re.MULTILINE)
#: Of the pages whose examples are not run on real files. Each update brings one date.
OTHERS = """```sh
termjax fit hazard ibm.csv --units percent --curve 2% --out ibm
termjax premia feds200628.csv mean_tbill_level.xlsx --from 1990 --to 2025-08 --out premia
termjax update premia feds200628.csv
termjax forecast premia --steps 1Y,3Y
termjax scenarios premia --paths 10000 --years 30 --match-curve --instruments zero_1Y,zero_10Y --out paths.parquet
termjax credit banks.csv --units percent --curve 2% --to 2015-12-30 --out banks
termjax update banks banks.csv
termjax backtest jsz swaps.csv --units percent --resample month --start 2007 --horizons 1,12 --out test
```"""


def commands_in(page: str) -> list[list[str]]:
    """The arguments of each, without any pipe or redirection."""
    blocks = (block["body"] for block in BLOCK.finditer(page) if block["language"] == "sh" and block["order"] != "skip")
    return [shlex.split(words.replace("\\\n", " ")) for body in blocks for words in _COMMAND.findall(body)]


def _seconds(page: str, cache: str) -> list[float]:
    files = {name: real_file(name) for name in FILES if name in page}
    files |= {block["detail"]: block["body"].encode() for block in BLOCK.finditer(page) if block["order"] == "file"}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, content in files.items():
            Path(name).write_bytes(content)
        return [measured(["-m", "termjax", *words], TERMJAX_CACHE=cache).seconds for words in commands_in(page)]


def run() -> Iterator[Row]:
    """The README's command is that of premia.md."""
    pages = {f"{name}.md": (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8") for name in GUIDES}
    for name, page in (pages | {"others": OTHERS}).items():
        with tempfile.TemporaryDirectory() as cache:
            floors, passes = [], []
            for _ in range(2):
                floors.append(measured(["-c", FLOOR]).seconds)
                passes.append(_seconds(page, cache))
        for words, *both in zip(commands_in(page), *passes, strict=True):
            for which, seconds in zip(("first", "second"), both, strict=True):
                yield Row(f"{name}: {words[0]} {words[1]}, {which} run", seconds, min(floors), "s", FLOOR, cost=True)
