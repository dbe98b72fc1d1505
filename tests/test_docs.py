"""The Python examples in the README and the docs run, each page in one namespace and an empty folder.

So do those of every release, which `released_examples/COMMIT` holds as they were. They are never edited, and
must give the figures of `released_examples/figures.json`, which the release 4d4e9d4 computed with `figure_of`.
A sampler's draws are not among them, since rounding changes its path.
"""

import ast
import hashlib
import json
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import _parser

pytestmark = pytest.mark.usefixtures("unoptimised")
ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
RELEASED = sorted(ROOT.glob("tests/released_examples/*/*.md"))
CURRENT = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A page whose examples have not changed since a release runs once.
PAGES = {tuple(BLOCK.findall(page.read_text())): page for page in [*CURRENT, *RELEASED]}
PAGES.pop((), None)
FIGURES = ROOT / "tests/released_examples/figures.json"


def name_of(page):
    return f"{page.parent.name}/{page.stem}"


def results_of(blocks):
    """The fits, batches, panels, tables and arrays that a page's examples name, print or end a line with."""
    shown = []
    namespace = {"__name__": "example", "print": lambda *values, **_: shown.extend(values)}
    for statement in ast.parse("\n".join(blocks)).body:
        if isinstance(statement, ast.Expr):
            shown.append(eval(compile(ast.Expression(statement.value), str(PAGES[blocks]), "eval"), namespace))
        else:
            exec(compile(ast.Module([statement], []), str(PAGES[blocks]), "exec", dont_inherit=True), namespace)
    kinds = tj.Fit, tj.Batch, tj.Panel, pd.DataFrame, pd.Series, np.ndarray, jax.Array
    found = namespace | {f"shown {number}": one for number, one in enumerate(shown)}
    return {name: one for name, one in found.items() if isinstance(one, kinds) or hasattr(one, "evaluations")}


def figure_of(result):
    """One number that would change with the result: a log-likelihood, or the typical size of its numbers."""
    if isinstance(result, tj.Batch):
        return sum(fit.loglik for fit in result.values())
    if hasattr(result, "evaluations"):
        return float(np.sum(result.loglik))
    if isinstance(result, jax.Array) and jax.dtypes.issubdtype(result.dtype, jax.dtypes.prng_key):
        result = jax.random.key_data(result)
    table = (
        result.values
        if isinstance(result, tj.Panel)
        else result.to_frame()
        if isinstance(result, pd.Series)
        else result
    )
    numbers = np.asarray(table.select_dtypes("number") if isinstance(table, pd.DataFrame) else table, dtype=float)
    return float(np.nanmedian(np.abs(numbers))) if numbers.size else float(len(table))


@pytest.mark.slow
@pytest.mark.filterwarnings("default::termjax.errors.ExtrapolationWarning")
@pytest.mark.parametrize("blocks", PAGES, ids=map(name_of, PAGES.values()))
def test_examples_give_sound_results(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    results = results_of(blocks)
    assert results or any("assert " in block for block in blocks), "the page has no result"
    for name, result in results.items():
        if isinstance(result, tj.Fit):
            misses = (result.panel.to_frame() - result.fitted) / result.noise
            assert result.converged and np.nanmean(misses**2) < 2, name
        else:
            assert np.isfinite(figure_of(result)), name
    if PAGES[blocks] in RELEASED:
        expected = json.loads(FIGURES.read_text())[name_of(PAGES[blocks])]
        assert {name: figure_of(results[name]) for name in expected} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("commit", "digest"), [("cdc8993", "60f567d7dceaff22"), ("4d4e9d4", "ae1fc2c1f1a1e8d4")])
def test_the_released_examples_are_as_they_were(commit, digest):
    text = "".join(page.read_text() for page in RELEASED if page.parent.name == commit)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest


@pytest.mark.parametrize("page", CURRENT, ids=name_of)
def test_commands_parse_and_no_example_escapes(page):
    """`python -m experiments.guides` runs the commands of the guides, on real files."""
    text = page.read_text().replace("\\\n", " ")
    assert "```py\n" not in text
    for block in re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        for command in re.findall(r"^termjax ([^|>#\n]*)", block, re.MULTILINE):
            assert _parser().parse_args(shlex.split(command)).run
