"""Strict tables of settings, whose mistakes come back as an InputError that names the key."""

import json
import re
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ssopt.errors import InputError, unknown

Index = Annotated[int, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Table(BaseModel):
    """A TOML table, or the same as a dict."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", defer_build=True)
    _hint: ClassVar[str] = ""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            for key in data:
                if key not in cls.model_fields:
                    raise InputError(f"{unknown('key', key, cls.model_fields)}{cls._hint}")
            # TOML has no None, so from Python it means that the key is not given.
            return {key: value for key, value in data.items() if value is not None}
        return data

    @classmethod
    def read_table(cls, data: Any, where: str) -> Self:
        try:
            return cls.model_validate(plain_data(data))
        except ValidationError as error:
            raise explain(error, where) from None


def plain_data(value: Any) -> Any:
    """The value in the types that TOML has: arrays, tuples and ranges become lists."""
    if isinstance(value, dict):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_data(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def explain(error: ValidationError, where: str) -> InputError:
    """One line for each of the first few mistakes."""
    lines = []
    for fault in error.errors()[:8]:
        place = where + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])
        if fault["type"] == "value_error":
            text = str(fault["ctx"]["error"])
        elif fault["type"] == "missing":
            text = "This key is required."
        else:
            wanted = "Input should be a table" if fault["type"] == "model_type" else fault["msg"]
            text = f"{wanted}, not {repr(fault['input'])[:60]}."
        lines.append(f"{place.lstrip('.')}: {text}" if place else text)
    return InputError("\n".join(lines))


def to_toml(keys: dict[str, Any]) -> str:
    """TOML text, which the standard library reads but does not write."""
    lines, sections = [], []
    for key, value in keys.items():
        if isinstance(value, dict):
            sections += ["", f"[{key}]", *_pairs(value)]
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            for table in value:
                sections += ["", f"[[{key}]]", *_pairs(table)]
        else:
            lines += _pairs({key: value})
    return "\n".join(lines + sections).lstrip() + "\n"


def _pairs(table: dict[str, Any]) -> list[str]:
    bare = re.compile("[A-Za-z0-9_-]+").fullmatch
    return [f"{key if bare(key) else _toml(key)} = {_toml(item)}" for key, item in table.items()]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, str | int):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, float):
        return repr(value)
    raise InputError(
        f"A spec holds numbers, text, lists and tables, so that it can be recorded, not {value!r}. "
        'Build such an object in an estimator of your own, named as "file.py:name".'
    )
