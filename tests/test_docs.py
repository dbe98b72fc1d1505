"""The Python examples in the README and the docs run, each page in one namespace and an empty folder.

So do those of every release, which `released_examples/COMMIT` holds as they were. They are never edited.
"""

import hashlib
import re
import shlex
from pathlib import Path

import pytest

from termjax.cli.main import _parser

pytestmark = pytest.mark.usefixtures("unoptimised")
ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
RELEASED = sorted(ROOT.glob("tests/released_examples/*/*.md"))
CURRENT = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A page whose examples have not changed since a release runs once.
PAGES = {tuple(BLOCK.findall(page.read_text())): page for page in [*CURRENT, *RELEASED]}
PAGES.pop((), None)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::termjax.errors.ExtrapolationWarning")
@pytest.mark.parametrize("blocks", PAGES, ids=[f"{page.parent.name}/{page.stem}" for page in PAGES.values()])
def test_examples_run(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    for block in blocks:
        exec(compile(block, str(PAGES[blocks]), "exec", dont_inherit=True), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize(("commit", "digest"), [("cdc8993", "60f567d7dceaff22"), ("4d4e9d4", "ae1fc2c1f1a1e8d4")])
def test_the_released_examples_are_as_they_were(commit, digest):
    text = "".join(page.read_text() for page in RELEASED if page.parent.name == commit)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest


@pytest.mark.parametrize("page", CURRENT, ids=[f"{page.parent.name}/{page.stem}" for page in CURRENT])
def test_commands_parse_and_no_example_escapes(page):
    """`python -m experiments.guides` runs the commands of the guides, on real files."""
    text = page.read_text().replace("\\\n", " ")
    assert "```py\n" not in text
    for block in re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        for command in re.findall(r"^termjax ([^|>#\n]*)", block, re.MULTILINE):
            assert _parser().parse_args(shlex.split(command)).run
