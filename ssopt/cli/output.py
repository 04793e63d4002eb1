"""Results go to standard output or a file, and everything else to standard error."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ssopt.errors import printable

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 400


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 'es' if noun.endswith('s') else 's'}"


def neat(table: "pd.DataFrame", formats: Mapping[str, str]) -> str:
    """The table in aligned columns, with these format specifications for its numbers."""
    shown = table.copy()
    for name, column in table.items():
        spec = formats.get(str(name))
        shown[name] = [
            printable(str(value)) if spec is None else format(value, spec).replace("nan", "-")
            for value in column
        ]
    return str(shown.to_string(index=False))


def deliver(table: "pd.DataFrame", path: Path | None, formats: Mapping[str, str]) -> None:
    """At full precision to a file or a pipe; rounded and aligned on a terminal."""
    from ssopt.io.results import write_table

    if path is not None:
        write_table(table, path)
        say(f"Wrote {path}.")
    elif not sys.stdout.isatty():
        write_table(table, sys.stdout)
    else:
        print(neat(table[:_SHOWN], formats))
        if len(table) > _SHOWN:
            say(f"And {len(table) - _SHOWN} more rows: use -o FILE or a pipe for all of them.")
    sys.stdout.flush()
