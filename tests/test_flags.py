"""Advice names a flag in a command, and the argument that does the same in Python."""

import argparse
import ast
import inspect
import re
from pathlib import Path

import pytest

import termjax as tj
from termjax.cli.main import _elsewhere, _flags, _parser, main
from termjax.flags import attributed, in_a_command, in_python, worded

PACKAGE = Path(tj.__file__).parent
FLAGS = _flags(_parser())


def texts():
    """Every string of the package but the command line's own and the docstrings, with X for what is filled in."""
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "cli" and path.name != "flags.py":
            nodes = list(ast.walk(ast.parse(path.read_text())))
            parts = {id(part) for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
            parts |= {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                if isinstance(node, ast.JoinedStr):
                    yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
                elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in parts:
                    yield node.value


def test_no_message_names_a_flag_in_python():
    advice = [text for text in texts() if re.search(r"[^\w-]--[a-z]{2}", text) and "xla" not in text]
    assert len(advice) > 100
    whole_commands = re.compile(r"`termjax [^`]*`|var\(--|--[\w-]+:")  # and the variables of a style sheet
    assert [text for text in advice if re.search(r"--[a-z]", whole_commands.sub("", in_python(text)))] == []


def test_the_keywords_that_advice_names_exist():
    takers = (tj.fit, tj.fit_stages, tj.read_panel, tj.fit_many, tj.premia, tj.price, tj.simulate, tj.Fit.forecast)
    takers += (tj.Fit.extend, tj.backtest, tj.Fit.scenarios, tj.policy, tj.Fit.sample, tj.credit)
    known = {name for taker in takers for name in inspect.signature(taker).parameters}
    known |= {name for cls in tj.models.model_classes().values() for name in cls.__dataclass_fields__}
    advice = {flag for text in texts() for flag in re.findall(r"`--[^`]+`", text)}
    named = {name for flag in advice for name in re.findall(r"(?:^|and |, )(\w+)=", in_python(flag))}
    assert named - known <= {"classes"}


@pytest.mark.parametrize(
    ("advice", "python"),
    [
        ("`--fix loss=0.5`", 'fix={"loss": 0.5}'),
        ("`--free lower_bound`", 'free=["lower_bound"]'),
        ("`--set shadow=true --free lower_bound`", 'shadow=True and free=["lower_bound"]'),
        ('`--column "Mid price=value"`', 'columns={"Mid price": "value"}'),
        ("`--date-format day-first`", 'date_format="day-first"'),
        ("`--curve 2%`", "curve=0.02"),
        ("`--to 2023-06-14`", 'panel.select(end="2023-06-14")'),
    ],
)
def test_each_interface_has_its_own_words(advice, python):
    assert worded(advice) == python
    with in_a_command():
        assert worded(advice) == advice.strip("`")


def test_one_mistake_in_both(tmp_path, capsys):
    (path := tmp_path / "quotes.csv").write_text("date,5Y\n2021-01-04,1\n")
    assert main(["read", str(path), "--units", "percent"]) == 2
    assert "Give --kind, such as" in capsys.readouterr().err
    with pytest.raises(tj.InputError, match="Give kind=, such as"):
        tj.read_panel(path, units="percent")


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_that_a_command_prints_is_its_own_or_follows_the_command_that_takes_it(command):
    advice = {flag for text in texts() for flag in re.findall(r"`--[^`]+`", text)} - {"`--X`"}
    with in_a_command(_elsewhere(_parser(), argparse.Namespace(command=command))):
        printed = [*map(worded, advice), *(attributed(f"A saved note: {flag.strip('`')} helps.") for flag in advice)]
    for text in printed:
        taker = re.search(r"termjax (\w+) --", text)
        assert set(re.findall(r"--[a-z-]+", text)) <= FLAGS[taker[1] if taker else command], text


@pytest.mark.parametrize(
    ("module", "commands"),
    [
        ("update", ["update"]),
        ("forecast", ["forecast"]),
        ("premia", ["premia"]),
        ("batch", ["batch"]),
        ("data_arguments", ["read", "fit", "premia", "batch", "stages", "update"]),
    ],
)
def test_so_is_each_flag_in_a_commands_own_messages(module, commands):
    source = re.sub(r"`termjax [^`]*`|\"\"\".*?\"\"\"", "", (PACKAGE / "cli" / f"{module}.py").read_text(), flags=re.S)
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", source)) - {"--curve"}  # of which only its takers speak
    assert all(named <= FLAGS[command] for command in commands)


def test_premia_takes_whatever_a_fit_of_yields_may_advise():
    assert FLAGS["fit"] - FLAGS["premia"] == {"--curve", "--given", "--sectors", "--dt", "--device"}
