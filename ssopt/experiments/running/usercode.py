"""A user's own code, named as `file.py:name` or `module:name`.

Its source, and that of the user's modules which it imports, is read once and travels with the
work. So what is hashed is what runs, on any machine, whatever is edited meanwhile.
"""

import ast
import hashlib
import importlib
import importlib.abc
import importlib.util
import os
import random
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import numpy as np

from ssopt.errors import InputError, SsoptError, unknown

# A file's own name could hide a library, as random.py would.
_SCRIPT = "ssopt_user_estimator"
_INSTALLED = {"site-packages", "dist-packages"}


@dataclass(frozen=True, eq=False)
class UserCode:
    """`sources` maps module names to a path and its text. An installed package has none."""

    module: str
    attribute: str
    sources: dict[str, tuple[str, bytes]]
    digest: str


class Fault(InputError):
    """An error in a user's generator, model or metric, which the message names."""


class Loader(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    """The modules of one run. Parts that come from one file see one copy of it."""

    def __init__(self, codes: Sequence[UserCode]) -> None:
        self.in_use = bool(codes)
        self.sources: dict[str, tuple[str, bytes]] = {}
        for name, source in (item for code in codes for item in code.sources.items()):
            if (first := self.sources.setdefault(name, source))[0] != source[0]:
                raise InputError(f"{first[0]} and {source[0]} are both module {name}. Rename one.")

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(fullname, self) if fullname in self.sources else None

    def get_filename(self, fullname: str) -> str:
        return self.sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        texts = dict(self.sources.values())
        return texts[path] if path in texts else Path(path).read_bytes()

    def find(self, code: UserCode) -> Any:
        module = importlib.import_module(code.module)
        if not hasattr(module, code.attribute):
            own = (name for name, item in vars(module).items() if callable(item))
            raise unknown("function or class", code.attribute, own)
        return getattr(module, code.attribute)

    def describe(self, error: BaseException) -> str:
        """An exception in one line, with the last place in the user's code that it passed."""
        text = str(error) if isinstance(error, SsoptError) else f"{type(error).__name__}: {error}"
        own = dict(self.sources.values())
        places = [at for at in traceback.extract_tb(error.__traceback__) if at.filename in own]
        return text + (
            f" ({Path(places[-1].filename).name}, line {places[-1].lineno})" if places else ""
        )


@contextmanager
def loaded(codes: Sequence[UserCode]) -> Iterator[Loader]:
    """The modules are run afresh, so that no run leaves anything for the next."""
    loader = Loader(codes)
    hidden = {name: sys.modules.pop(name) for name in loader.sources if name in sys.modules}
    sys.meta_path.insert(0, loader)
    try:
        yield loader
    finally:
        sys.meta_path.remove(loader)
        for name in loader.sources:
            sys.modules.pop(name, None)
        sys.modules.update(hidden)


@contextmanager
def blaming(name: str, loader: Loader) -> Iterator[None]:
    try:
        yield
    except Fault:
        raise
    except (Exception, SystemExit) as error:
        raise Fault(f"{name}: {' '.join(loader.describe(error).split())}") from error


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, in case a user's code draws from them."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def read_code(reference: str, base: Path) -> UserCode:
    """Find and read the code, without running it. Paths count from `base`."""
    where, _, attribute = reference.rpartition(":")
    sources: dict[str, tuple[str, bytes]] = {}
    if where.endswith(".py"):
        module, file = _SCRIPT, (base / Path(where).expanduser()).resolve()
        if not file.is_file():
            raise InputError(f"There is no file {file}.")
        _collect(module, file, file.parent, sources)
    else:
        module = where
        if module == "__main__" or not all(part.isidentifier() for part in module.split(".")):
            raise InputError(f'{reference!r} must be like "file.py:name" or "module:name".')
        if module.partition(".")[0] == "ssopt":
            return UserCode(module, attribute, {}, "part of ssopt")
        root = _root(module, base)
        if _INSTALLED & set(root.parts):
            top = root / module.partition(".")[0]
            files = sorted(top.rglob("*.py")) or [top.with_suffix(".py")]
            return UserCode(module, attribute, {}, _digest([f.read_bytes() for f in files]))
        _follow(module, root, sources)
    digest = _digest([name.encode() + sources[name][1] for name in sorted(sources)])
    if module == _SCRIPT:  # of which one run may have several
        module += "_" + _digest([os.fsencode(sources[_SCRIPT][0])])[:12]
        sources[module] = sources.pop(_SCRIPT)
    return UserCode(module, attribute, sources, digest)


def _digest(texts: list[bytes]) -> str:
    # Line endings change with the checkout, and change nothing else.
    return hashlib.sha256(b"\0".join(texts).replace(b"\r\n", b"\n")).hexdigest()


def _file(module: str, root: Path) -> Path | None:
    stem = root.joinpath(*module.split("."))
    return next((f for f in (stem / "__init__.py", stem.with_suffix(".py")) if f.is_file()), None)


def _root(module: str, base: Path) -> Path:
    """The folder from which the module is imported."""
    roots = [base, Path.cwd(), *map(Path, sys.path)]
    top = module.partition(".")[0]
    found = None if top in sys.modules else importlib.util.find_spec(top)
    if found is not None and found.origin:  # an editable install need not be on sys.path
        roots.append(Path(found.origin).parents[bool(found.submodule_search_locations)])
    for root in roots:
        if _file(module, root):
            return root.resolve()
    raise InputError(f"There is no module {module} in {base} or on Python's path.")


def _follow(module: str, root: Path, sources: dict[str, tuple[str, bytes]]) -> None:
    """Take in a module and its parent packages, if they are under `root`."""
    file = _file(module, root)
    if module in sources or module.partition(".")[0] == "ssopt" or file is None:
        return
    _collect(module, file, root, sources)
    while module := module.rpartition(".")[0]:
        _follow(module, root, sources)
        sources.setdefault(module, (str(root.joinpath(*module.split("."), "__init__.py")), b""))


def _collect(module: str, file: Path, root: Path, sources: dict[str, tuple[str, bytes]]) -> None:
    try:
        sources[module] = (str(file), file.read_bytes())
        tree = ast.parse(sources[module][1], file.name)
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read {file}: {error}") from None
    package = module.split(".")[: None if file.name == "__init__.py" else -1]
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            parent = ".".join(start + ([node.module] if node.module else []))
            names = [parent, *(f"{parent}.{alias.name}" for alias in node.names)] if parent else []
        for name in names:
            if name.partition(".")[0] not in sys.stdlib_module_names:
                _follow(name, root, sources)
