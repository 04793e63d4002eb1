"""Finding the file that a script names, as Windows would."""

import os
import re
from pathlib import Path

from ssopt.errors import InputError, listing, notice


def find(name: str, folder: Path, suffix: str = "") -> Path:
    """Either slash parts folders, and letter case does not count. The `suffix` may be left out."""
    parts = [part for part in re.split(r"[\\/]", name) if part]
    starts = [(Path(Path(name).anchor) if Path(name).is_absolute() else folder, parts)]
    if elsewhere := re.match(r"[a-zA-Z]:|[\\/]", name):
        starts += [(folder, parts[k:]) for k in range(1, len(parts))]
    for k, (start, rest) in enumerate(starts):
        for ending in dict.fromkeys(("", suffix)) if rest else ():
            if (found := _walk(start, [*rest[:-1], rest[-1] + ending])) is not None:
                if k and elsewhere:
                    notice(f"There is no {listing([name])} here, so {found} was read in its place.")
                return found
    raise InputError(f"there is no {listing([name])} in {folder}")


def _walk(path: Path, parts: list[str]) -> Path | None:
    for part in parts:
        if os.path.exists(path / part):
            path /= part
            continue
        try:
            alike = sorted(name for name in os.listdir(path) if name.lower() == part.lower())
        except OSError:
            return None
        if len(alike) > 1:
            raise InputError(f"{listing([part])} could be {listing(alike)}")
        if not alike:
            return None
        path /= alike[0]
    return path
