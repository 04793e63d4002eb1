"""Results go to standard output or a file, and everything else to standard error."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, cast

from ssopt.errors import InputError, printable

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 400
STDOUT = Path("-")


class _Guarded:
    """Standard output, on which a failed write is an error like that of any other output."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream  # None if the shell closed it
        self._failure = ""

    def write(self, text: str) -> int:
        if self._stream is None:
            raise InputError("Cannot write to standard output: it is closed.")
        with self._explained(self._stream):
            return self._stream.write(text)

    def flush(self) -> None:
        if self._stream is not None:
            with self._explained(self._stream):
                self._stream.flush()

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _explained(self, stream: TextIO) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = f"Cannot write to standard output: {error.strerror or error}."
            # Python flushes again as it exits, and would complain of what is still buffered.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
        if self._failure:  # for good, in case a caller has swallowed it once
            raise InputError(self._failure)


@contextmanager
def guarded_stdout() -> Iterator[None]:
    """Within this, and on leaving it, a failed write to standard output raises an InputError."""
    with redirect_stdout(cast(TextIO, _Guarded(sys.stdout))) as stream:
        try:
            yield
        finally:
            stream.flush()


def destination(text: str) -> Path:
    """An output as it was typed. `-` is STDOUT, but `./-` is a file, which Path would confuse."""
    return Path(text).absolute() if text != "-" and Path(text) == STDOUT else Path(text)


def target(path: Path) -> Path | TextIO:
    """What a table's writer is to be given."""
    return sys.stdout if path == STDOUT else path


def wrote(path: Path, what: str = "") -> None:
    """Say where an output went, once it is known to have arrived."""
    sys.stdout.flush()
    if what or path != STDOUT:
        place = "standard output" if path == STDOUT else path
        say(f"Wrote {what} to {place}." if what else f"Wrote {place}.")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 'es' if noun.endswith('s') else 's'}"


def neat(table: "pd.DataFrame", formats: Mapping[str, str]) -> str:
    """The table in aligned columns, with these format specifications for its numbers."""
    shown = table.copy()
    for name, column in table.items():
        spec = formats.get(str(name))
        words = [printable(str(v)) if spec is None else format(v, spec) for v in column]
        blank = "" if spec is None else "-"
        shown[name] = [blank if lost else w for w, lost in zip(words, column.isna(), strict=True)]
    return str(shown.to_string(index=False)) if len(shown) else " ".join(map(str, shown))


def deliver(table: "pd.DataFrame", path: Path | None, formats: Mapping[str, str]) -> None:
    """At full precision to a file or a pipe; rounded and aligned on a terminal."""
    from ssopt.io.tables.write import write_table

    if path is not None:
        write_table(table, target(path))
        wrote(path)
    elif not sys.stdout.isatty():
        write_table(table, sys.stdout)
    else:
        print(neat(table[:_SHOWN], formats))
        if len(table) > _SHOWN:
            say(f"And {len(table) - _SHOWN} more rows: use -o FILE or a pipe for all of them.")
    sys.stdout.flush()
