"""The exception and the warning through which termjax speaks to its user."""

import contextlib
import difflib
import inspect
import numbers
import reprlib
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import SupportsInt

from termjax.flags import worded


class InputError(ValueError):
    """Something that the user can put right. The message names the cause and the remedy."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(worded(one) if isinstance(one, str) else one for one in args))


class TermjaxWarning(UserWarning):
    """A result was produced, but there is something to know before relying on it."""


class NotConvergedWarning(TermjaxWarning):
    """A fit was returned although its search did not converge."""


class FailedFitWarning(TermjaxWarning):
    """Some panels of a batch have no fit."""


class ExtrapolationWarning(TermjaxWarning):
    """A tenor was asked for that lies well outside those quoted."""


class NoBandsWarning(TermjaxWarning):
    """A band was asked for, of a fit that lacks standard errors."""


class ChangedCodeWarning(TermjaxWarning):
    """A saved fit was opened with classes that no longer give its likelihood."""


def warn(message: str, category: type[TermjaxWarning] = TermjaxWarning) -> None:
    """Warn from the line of the user's own code that called termjax."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "termjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(worded(message), category, stacklevel=level)


#: What Python raises on meeting a value of another type or shape than was expected.
MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


@contextlib.contextmanager
def refused_if_malformed(message: str) -> Iterator[None]:
    """Around code that takes apart what a user wrote, in which any value may be of any type."""
    try:
        yield
    except InputError:
        raise
    except MALFORMED as error:
        raise InputError(f"{message} ({type(error).__name__}: {str(error)[:200]})") from error


def checked_count(value: object, name: str, least: int = 1, most: float = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {reprlib.repr(value)}.")
    if int(value) > most:
        raise InputError(f"{name} can be at most {most:,}, not {reprlib.repr(value)}.")
    return int(value)


def counted(count: SupportsInt, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest if it looks like a slip."""
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {listing(choices, 30)}.")


def require_known(what: str, name: object, known: Collection[str | None]) -> None:
    if not isinstance(name, Hashable) or name not in known:
        raise unknown(what, name, [choice for choice in known if choice is not None])
