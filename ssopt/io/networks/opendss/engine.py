"""OpenDSS itself, in a context of its own and with every permission off."""

from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from ssopt.errors import import_extra


def new_engine() -> Any:
    engine = import_extra("dss", "opendss", "Reading an OpenDSS file").DSS.NewContext()
    engine.AllowForms = engine.AllowEditor = engine.AllowDOScmd = engine.AllowChangeDir = False
    return engine


def engine_error() -> type[Exception]:
    return import_extra("dss", "opendss", "Reading an OpenDSS file").DSSException


class Language(NamedTuple):
    """The names that OpenDSS knows, in the order by which it completes them."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    classes: tuple[str, ...]


@cache
def language() -> Language:
    engine = new_engine()
    own = engine.Executive
    return Language(
        tuple(own.Command(k + 1).lower() for k in range(own.NumCommands)),
        tuple(own.Option(k + 1).lower() for k in range(own.NumOptions)),
        ("circuit", *map(str.lower, engine.Classes)),
    )


@cache
def properties(kind: str) -> tuple[str, ...]:
    """Those of a class, in the order that values without a name follow."""
    engine, kind = new_engine(), "vsource" if kind == "circuit" else kind
    engine.Text.Command = "new circuit.blank"
    with suppress(engine_error()):  # a control complains that it has nothing to control
        engine.Text.Command = f"new {kind}.blank"
    engine.SetActiveClass(kind)
    _ = engine.ActiveClass.First
    return tuple(map(str.lower, engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames))
