"""Advice in the words of the interface that was used.

A message names an option as the command line has it, between backticks: `--fix loss=0.5`. The command shows just that,
and Python shows the argument that does the same: fix={"loss": 0.5}.
A command that lacks the flag names one that has it.
"""

import contextlib
import json
import os
import re
from collections.abc import Iterator, Mapping

_IN_A_COMMAND = "TERMJAX_IN_A_COMMAND"  # in the environment, so that a batch's worker processes know too
_ADVICE = re.compile(r"`(--[^`]+)`")
_OPTION = re.compile(r'--([a-z-]+)(?: (?!--)("[^"]*"|\S+))?')
_RUN_OF_FLAGS = re.compile(r"(termjax [a-z]+ )?(?<![\w-])--[a-z-]+(?:(?: \S+)? --[a-z-]+)*")
#: Those that are no keyword of the same name.
_OTHERWISE = {
    "--resample": "panel.resample",
    "--clean wild": 'panel.clean("wild")',
    "--in-yields": "panel.in_yields()",
    "--revise": "revise=True",
    "--accept": "accept=True",
    "--match-curve": "match_curve=True",
    "--refit": "start=fit",
    "--set": "settings=",
    "--model module:Class": "classes=[...]",
    "--curve 2%": "curve=0.02",
    "--curve FILE": "curve=panel",
    "--meetings FILE": "panel.with_meetings",
    "--given DIR": "given=",
    "--column NAME=lower-bound": "panel.with_lower_bound",
}
_ENDS = {"from": "start", "to": "end"}
_BY_NAME = ("columns", "fix", "prior", "tie")


@contextlib.contextmanager
def in_a_command(elsewhere: Mapping[str, str] | None = None) -> Iterator[None]:
    """`elsewhere` has, for each flag that this command does not accept, the command that does."""
    outer, os.environ[_IN_A_COMMAND] = os.environ.get(_IN_A_COMMAND), json.dumps(elsewhere or {})
    try:
        yield
    finally:
        if outer is None:
            del os.environ[_IN_A_COMMAND]
        else:
            os.environ[_IN_A_COMMAND] = outer


def _literal(text: str) -> str:
    if re.fullmatch(r"[-\d.,]+|N|VALUE", text):
        return f"({text.replace(',', ', ')})" if "," in text else text
    return text.title() if text in ("true", "false") else json.dumps(text, ensure_ascii=False)


def _argument(name: str, values: list[str]) -> str:
    if name in _ENDS:
        return f"panel.select({_ENDS[name]}={json.dumps(values[0]) if values[0] else ''})"
    if not any(values):
        return f"{name}="
    if name == "set":  # a model's own argument
        return ", ".join(f"{key}={_literal(value)}" for key, _, value in (text.partition("=") for text in values))
    if name in _BY_NAME or any("=" in value for value in values):
        pairs = (value.rpartition("=") for value in values)
        entries = (f"{json.dumps(key or 'default', ensure_ascii=False)}: {_literal(to)}" for key, _, to in pairs)
        return f"{name}={{{', '.join(entries)}}}"
    return f"{name}=[{_literal(values[0])}]" if name == "free" else f"{name}={_literal(values[0])}"


def _arguments(advice: re.Match[str]) -> str:
    if advice[1] in _OTHERWISE:
        return _OTHERWISE[advice[1]]
    values: dict[str, list[str]] = {}
    for flag, value in _OPTION.findall(advice[1]):
        values.setdefault("columns" if flag == "column" else flag.replace("-", "_"), []).append(value.strip('"'))
    return " and ".join(_argument(name, own) for name, own in values.items())


def in_python(text: str) -> str:
    return _ADVICE.sub(_arguments, text)


def attributed(text: str) -> str:
    """In a command, flags that it does not accept follow the name of one that does. A saved note may have such."""

    def named(run: re.Match[str]) -> str:
        others = [elsewhere[flag] for flag in re.findall(r"--[a-z-]+", run[0]) if flag in elsewhere]
        return f"termjax {others[0]} {run[0]}" if others and not run[1] else run[0]

    elsewhere = json.loads(os.environ.get(_IN_A_COMMAND, "{}")) if "--" in text else {}
    return _RUN_OF_FLAGS.sub(named, text) if elsewhere else text


def worded(text: str, *, settings: bool = False) -> str:
    """With `settings`, for a function that takes a model's settings as one argument of that name."""
    if _IN_A_COMMAND not in os.environ:
        return in_python(text.replace("`--set ", "`--settings ") if settings else text)
    return _ADVICE.sub(lambda advice: attributed(advice[1]), text)
