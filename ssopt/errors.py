"""The errors and the warning that ssopt raises, and help in wording them."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class SsoptError(Exception):
    """Base of every error that ssopt raises on purpose."""


class InputError(SsoptError, ValueError):
    """A file, table or argument is wrong."""


class UnobservableError(SsoptError):
    """The readings do not determine the state. `buses` lists where."""

    def __init__(self, message: str, buses: Iterable[int | str] = ()) -> None:
        super().__init__(message)
        self.buses = [bus if isinstance(bus, str) else int(bus) for bus in buses]


class SolverError(SsoptError):
    """No answer was found that passes the optimality check."""


class UndefinedError(SolverError):
    """A user's function is not finite at this state."""


class SsoptWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


def notice(message: str) -> None:
    """Warn, at the line of the user's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ssopt."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SsoptWarning, stacklevel=level)


def either(python: str, cli: str) -> str:
    """The wording for the user at hand: arguments and classes in Python, flags in a command.

    Call it where the message is raised. A constant would be worded once, on import.
    """
    return cli if _ON_COMMAND_LINE.get() else python


def option(name: str) -> str:
    """An argument's name, or the flag that is named after it."""
    return either(name, "--" + name.replace("_", "-"))


def options_name() -> str:
    return either("solver_options", "--solver-option")


@contextmanager
def command_line() -> Iterator[None]:
    """Within this, `either` gives the command line's wording."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that no terminal obeys them."""
    return text if text.isprintable() else repr(text)[1:-1]


def listing(items: Iterable[object], limit: int = 12) -> str:
    """The first few items, and a count of the rest."""
    words = [printable(str(item)) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def unknown(what: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with a suggestion."""
    names = list(known)
    close = difflib.get_close_matches(str(given).lower(), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {what} {given!r}.{hint} Choose from: {listing(names, 30)}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra. "
            f'Install it from the ssopt folder with: pip install ".[{extra}]"'
        ) from error
