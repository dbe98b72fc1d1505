"""Results that are worked out once for a fit or a panel, and let go with it."""

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

F = TypeVar("F", bound=Callable)

_CONTEXTS: weakref.WeakKeyDictionary[object, dict[Hashable, object]] = weakref.WeakKeyDictionary()


def memoised(function: F) -> F:
    """By the first argument, to which the result must not refer. A call with one that has no hash is not kept."""

    @functools.wraps(function)
    def wrapper(owner: object, *arguments: object) -> object:
        if any(type(argument).__hash__ is None for argument in arguments):
            return function(owner, *arguments)
        context, key = _CONTEXTS.setdefault(owner, {}), (function, *arguments)
        if key not in context:
            context[key] = function(owner, *arguments)
        return context[key]

    return cast(F, wrapper)


def remember(function: Callable, owner: object, result: object) -> None:
    """Tell a `memoised` function of that one argument its result."""
    _CONTEXTS.setdefault(owner, {})[inspect.unwrap(function),] = result
