"""What the numbers depend on, besides the spec: input files and libraries."""

import hashlib
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

import ssopt
from ssopt.errors import InputError

_LIBRARIES = ("numpy", "scipy", "pandas", "cvxpy", "clarabel", "scs", "osqp", "highspy", "qdldl")


@cache
def versions() -> dict[str, str]:
    """The version of everything that computes. ssopt's has a hash, as a checkout can be edited."""
    source = _digest(sorted(Path(ssopt.__file__).parent.rglob("*.py")))
    found = {
        "python": "{}.{}".format(*sys.version_info),
        "ssopt": f"{ssopt.__version__}+{source[:12]}",
    }
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "absent"
    return found


def hash_input(path: Path, *more: Path) -> str:
    """The SHA-256 of a file and any more, or of the tables in a folder, with Unix line endings."""
    try:
        return _digest(sorted(path.glob("*.csv")) if path.is_dir() else [path, *more])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _digest(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def changes(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """The libraries whose versions differ, in words."""
    return [
        f"{name} ({before.get(name)}, now {version})"
        for name, version in now.items()
        if before.get(name) != version
    ]
