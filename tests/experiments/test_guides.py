import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import termjax as tj
from experiments import guides

TOY = """# A toy

<!-- skip -->
```sh
exit 1
```

```text
left alone
```

<!-- file: mine.py -->
```python
answer = 42
```

```sh
cat mine.py
```

```text
stale
```

```python
from PIL import Image

Image.new("RGB", (4, 3), "red").save("toy.png")
print("one  ", "two", "three", "", "four", f"  five {answer}", sep="\\n")
```

<!-- keep: one .. two | five -->
```text
```

Prose stands between, so this is no output.

```text
left alone too
```
"""


def run(folder, text, *options):
    (page := folder / "toy.md").write_text(text)
    guides.main([str(page), "--figures", str(folder / "figures"), *options])
    return page.read_text()


def test_a_page_gets_its_output_and_figures(tmp_path):
    expected = TOY.replace("stale", "answer = 42").replace("```text\n```", "```text\none\ntwo\n\n  five 42\n```")
    assert run(tmp_path, TOY) == expected == run(tmp_path, expected)
    assert {path.name for path in tmp_path.rglob("*.*")} == {"toy.md", "toy.png"}
    with Image.open(tmp_path / "figures" / "toy.png") as image:
        assert image.convert("RGB").getpixel((3, 2)) == (255, 0, 0)


def test_a_check_writes_nothing(tmp_path, capsys):
    assert run(tmp_path, TOY, "--check") == TOY and not (tmp_path / "figures").exists()
    assert "toy.md would change" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```sh\nfalse\necho on\n```\n", "status 1"),
        ("```sh\nfalse | head\n```\n\n```text\nold\n```\n", "Nothing was printed"),
        ("```sh\necho one\n```\n\n<!-- keep: two -->\n```text\n```\n", "No line starts with 'two'"),
        ("```sh\ncat ibm.csv\n```\n", "Set TERMJAX_DATA"),
    ],
)
def test_a_page_that_cannot_be_followed_is_left_as_it_was(text, cause, tmp_path, monkeypatch):
    monkeypatch.delenv("TERMJAX_DATA", raising=False)
    with pytest.raises(SystemExit, match=cause):
        run(tmp_path, text)
    assert (tmp_path / "toy.md").read_text() == text


def test_a_large_figure_is_refused(tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(400, 400), dtype=np.uint8)).save(tmp_path / "big.png")
    with pytest.raises(guides.GuideError, match="lower dpi"):
        guides.compact(tmp_path / "big.png")


@pytest.mark.parametrize("name", guides.GUIDES)
def test_each_guide_shows_output_and_a_figure_that_it_draws(name):
    text = (guides.ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    name = Path(name).name
    assert re.search(r"```text\n[^`]", text) and f"figures/{name}.png)" in text
    assert re.search(rf"savefig\(.{name}\.png", text)
    assert (guides.ROOT / "docs" / "figures" / f"{name}.png").stat().st_size < guides.LARGEST_FIGURE


def test_the_boards_file_needs_no_units(data_dir, tmp_path):
    (file := tmp_path / "feds200628.csv").write_bytes(guides.real_file(file.name))
    names = ["zero_3M", "zero_10Y"]
    exact = tj.read_panel(data_dir / "gsw_parameters_monthly.csv", units="percent", instruments=names)
    np.testing.assert_allclose(tj.read_panel(file, instruments=names).values, exact.values, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("name", guides.GUIDES)
def test_each_guide_can_be_followed(name, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    guides.main(["--check", str(guides.ROOT / "docs" / f"{name}.md")])
