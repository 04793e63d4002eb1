"""Strict tables of settings, whose mistakes come back as an InputError that names the key."""

from typing import Annotated, Any, Self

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

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            for key in data:
                if key not in cls.model_fields:
                    raise unknown("key", key, cls.model_fields)
        return data

    @classmethod
    def _read(cls, data: Any, where: str) -> Self:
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
