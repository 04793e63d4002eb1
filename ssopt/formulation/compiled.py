"""The mark on an extension that is to be stated only once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ssopt.errors import InputError


@dataclass(frozen=True)
class Compiled:
    function: Callable[[Any], None]

    def __call__(self, statement: Any) -> None:
        self.function(statement)


def compiled(function: Callable[[Any], None]) -> Compiled:
    """An `extend` function that is called once for each shape of window, and not for each frame.

    Its statement's `readings`, `present` and `point` are cvxpy Parameters. So must anything else
    be that changes between frames: all other numbers stay as they were at that one call.
    """
    if not callable(function):
        raise InputError("compiled takes a function of one argument, the Statement.")
    return function if isinstance(function, Compiled) else Compiled(function)
