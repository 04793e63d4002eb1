"""Where bundled data lives, and whether an output can be written."""

import os
from collections.abc import Iterable
from pathlib import Path

from ssopt.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries cases/ inside the package; a checkout has it alongside.
BUNDLED = _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"


def check_outputs(
    outputs: Iterable[Path | None],
    inputs: Iterable[str | Path | None] = (),
    case: Path | None = None,
) -> None:
    """Raise, before any work is done, if an output cannot be written or would replace an input.

    A `case` is one more output, which may be a folder.
    """
    sources = [Path(path) for path in inputs if path is not None and os.path.exists(path)]
    sources += [file for folder in sources if folder.is_dir() for file in folder.iterdir()]
    seen: set[Path] = set()
    for path in (path for path in (*outputs, case) if path is not None):
        if path.is_dir() and path is not case:
            raise InputError(f"Cannot write {path}: it is a folder.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            raise InputError(f"Cannot write {path}: it is one of the inputs. Choose another name.")
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs. Give each its own name.")
        seen.add(path.resolve())
