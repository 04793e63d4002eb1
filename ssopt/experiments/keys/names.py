"""The names in a spec: their forms, and that they refer to something."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ssopt.errors import InputError, unknown


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise InputError(f"{text!r} must be one line of text.")
    return text


def _file_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", text):
        raise InputError(f"{text!r} names a file, so use only letters, digits and _ . -")
    return text


def no_function(value: Any) -> Any:
    if callable(value):
        raise InputError(
            'Put your code in a file and name it as "file.py:name", so that it can be recorded '
            "and run again."
        )
    return value


Label = Annotated[str, AfterValidator(_one_line)]
Reference = Annotated[Label, BeforeValidator(no_function)]
FileName = Annotated[str, AfterValidator(_file_name)]
Labels = Annotated[list[str], Field(min_length=1)]


def as_table(value: Any, key: str = "name") -> Any:
    """A name alone stands for a table with only that key."""
    return {key: value} if isinstance(no_function(value), str) else value


def require_known(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        if name not in known:
            raise unknown(what, name, known)


def require_distinct(what: str, key: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} {what} are called {name!r}. Give each its own {key}.")
