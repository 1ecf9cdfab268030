"""For a library function that calls a global which no override can reach."""

from collections.abc import Callable
from types import FunctionType
from typing import TypeVar

T = TypeVar("T")


def rebound(function: Callable[..., T], **names: object) -> Callable[..., T]:
    """A copy of `function` in which these globals have other values. The function and its module stay as they are."""
    if not (isinstance(function, FunctionType) and names.keys() <= set(function.__code__.co_names)):
        raise RuntimeError(f"{function} does not use {sorted(names)}; this version of its library is not supported.")
    copy = FunctionType(
        function.__code__, function.__globals__ | names, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
