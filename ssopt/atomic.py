"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ssopt.errors import InputError


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """A scratch path with the same suffix, which becomes `path` if the block ends without error."""
    target = Path(path)
    scratch = None
    try:
        if target.exists() and not target.is_file():
            yield target  # a pipe or a device, which a rename would destroy
            return
        target = target.resolve()
        scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
        yield scratch
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        if scratch is not None and os.path.exists(scratch):
            scratch.unlink()
