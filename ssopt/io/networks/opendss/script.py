"""From a script and those that it redirects to, the commands that describe its circuit.

Each command is written anew from words that were checked, so nothing else reaches OpenDSS.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from ssopt.errors import InputError, listing, printable
from ssopt.io.networks.opendss import vocabulary as known
from ssopt.io.networks.opendss.engine import language, properties
from ssopt.io.networks.opendss.paths import find
from ssopt.io.networks.opendss.syntax import Word, lines, words
from ssopt.io.tables import text

MAX_DEPTH = 20
MAX_FILES = 10_000
MAX_BYTES = 100_000_000  # of all files together, each as often as it is read
_EDITS = ("new", "edit", "batchedit", "select")
_SWITCHING = {"open": ("term", "cond"), "close": ("term", "cond"), "enable": (), "disable": ()}


class Command(NamedTuple):
    text: str
    place: str


class _Placed(InputError):
    """It names its file and line already."""


class Script:
    """`files` are all that were read, and `unheeded` the settings that ask for no snapshot."""

    def __init__(self, path: Path) -> None:
        self.commands: list[Command] = []
        self.files: list[Path] = []
        self.unheeded: dict[str, None] = {}
        self._variables: dict[str, Word] = {}
        self._active: tuple[str, str] | None = None
        self._bytes, self._folder, self._place = 0, path.parent, ""
        self._read(path, ())

    def _read(self, path: Path, within: tuple[Path, ...]) -> None:
        if path.resolve() in within:
            raise InputError(f"{path.name} redirects to itself")
        if len(within) > MAX_DEPTH or len(self.files) >= MAX_FILES:
            raise InputError(f"redirects go over {MAX_DEPTH} deep, or to over {MAX_FILES:,} files")
        if not path.is_file():
            raise InputError(f"{path} is not a plain file")
        self._bytes += path.stat().st_size
        text.check_size(self._bytes, "The script, with its redirects,", MAX_BYTES)
        self.files.append(path)
        within += (path.resolve(),)
        content = text.to_utf8(text.read_bytes(str(path)), str(path), None)[0].decode()
        for number, line in lines(content):
            self._place = place = f"{path}, line {number}"
            try:
                if given := words(line):
                    self._take(given, within)
            except _Placed:
                raise
            except InputError as error:
                why = str(error).removesuffix(".")
                raise _Placed(f"{place}: {why}{'' if why.endswith('?') else '.'}") from None

    def _take(self, given: list[Word], within: tuple[Path, ...]) -> None:
        if given[0].name:  # such as Transformer.reg1.taps=[1 1.05]
            owner, _, name = given[0].name.rpartition(".")
            first = [Word("", "edit"), Word("", owner)] if owner else [Word("", "more")]
            given = [*first, given[0]._replace(name=name), *given[1:]]
        elif given[0].value.startswith("~") and given[0].value != "~":
            raise InputError("put a space after the ~")
        command = _completed(given[0].value.lower(), language().commands, "command")
        if command in known.IDLE_COMMANDS:
            return
        _refuse_code(command)
        rest = [self._filled(word) for word in given[1:]]
        if command in ("more", "m", "~"):
            self._edit("more", rest)
        elif command in _EDITS or command in _SWITCHING:
            self._active = self._object(rest[0].value if rest else "")
            if command in _SWITCHING:
                self._switch(command, rest[1:])
            else:
                self._edit(
                    "edit" if command == "select" else command, rest[1:] * (command != "select")
                )
        elif command in ("set", "solve"):
            self._set(rest)
            self._pass("solve" * (command == "solve"))
        elif command in ("redirect", "compile", "cd"):
            self._go(command, rest[0].value if rest else "", within)
        elif command == "var":
            self._variables |= {word.name: word for word in rest}
        elif command == "setkvbase":
            self._pass(command, *_named(rest, ("bus", "kvll", "kvln")))
        elif command in known.PLAIN_COMMANDS or command == "clearall":
            self._pass(command.removesuffix("all"))
        else:
            raise InputError(
                f"ssopt does not carry out the command {command}. Do that in OpenDSS, save the "
                "circuit, and read what it saved"
            )

    def _pass(self, *parts: str) -> None:
        if parts[0]:
            self.commands.append(Command(" ".join(parts), self._place))

    def _filled(self, word: Word) -> Word:
        if word.value.startswith("@"):
            name, dot, rest = word.value.partition(".")
            if (found := self._variables.get(name.lower())) is None:
                raise InputError(f"the variable {printable(name)} has no value")
            word = Word(word.name, found.value + dot + rest, found.quote or word.quote)
            if words(f"x={word.spelt}") != [word._replace(name="x")]:
                raise InputError(f"the variable {printable(name)} cannot be used here")
        return word

    def _go(self, command: str, name: str, within: tuple[Path, ...]) -> None:
        """A redirect comes back to its folder, and a compile stays in the new one."""
        path, before = find(name, self._folder, ".dss" * (command != "cd")), self._folder
        self._folder = path if command == "cd" else path.parent
        if command != "cd":
            self._read(path, within)
            self._folder = before if command == "redirect" else path.parent

    def _object(self, text: str) -> tuple[str, str]:
        kind, dot, name = text.lower().partition(".")
        if not dot and self._active is not None:
            kind, name = self._active[0].replace("circuit", "vsource"), kind
        if kind not in language().classes or not name or '"' in name or name[0] == "@":
            raise InputError(f"{listing([text or 'nothing'])} is no element of a class of OpenDSS")
        if kind not in known.CLASSES | known.IDLE_CLASSES:
            raise InputError(f"ssopt cannot model the {kind} {printable(name)}")
        return kind, name

    def _edit(self, command: str, given: list[Word]) -> None:
        if self._active is None:
            raise InputError("there is no element for this line to go on with")
        kind, name = self._active
        if kind in known.IDLE_CLASSES:
            return
        passed, names, last = [], properties(kind), -1
        for word in given:
            if not word.name and last + 1 >= len(names):
                raise InputError(f"{listing([word.value])} follows the last property of a {kind}")
            own = _completed(word.name or names[last + 1], names, f"property of a {kind}")
            last = names.index(own)
            if not word.value or own in known.IDLE_PROPERTIES:
                continue
            _refuse_code(own)
            if own not in known.PROPERTIES or re.search(r"=|@", word.value):
                raise InputError(f"ssopt does not read {own} from a file; write its values here")
            passed.append(f"{own}={word.spelt}")
        if command == "more":  # another element may have become the active one in OpenDSS
            command, (kind, name) = (
                "edit",
                ("vsource", "source") if kind == "circuit" else (kind, name),
            )
        self._pass(command, f'"{kind}.{name}"', *passed)

    def _switch(self, command: str, given: list[Word]) -> None:
        assert self._active is not None
        if self._active[0] in known.CLASSES:
            numbers = [word.value for word in given[: len(_SWITCHING[command])]]
            if not all(map(str.isdecimal, numbers)):
                raise InputError(f"{command} takes the numbers of a terminal and a conductor")
            self._pass(command, '"{}.{}"'.format(*self._active), *numbers)

    def _set(self, given: list[Word]) -> None:
        for word in (word for word in given if word.name):
            name = _completed(word.name, language().options, "option")
            if name in known.OPTIONS and not re.search(r"=|@", word.value):
                self._pass("set", f"{name}={word.spelt}")
            elif not word.value.lower().startswith(known.SNAPSHOT.get(name, "")):
                if name == "cktmodel":
                    raise InputError("a positive-sequence circuit is no three-phase feeder")
                self.unheeded[f"{name}={word.value}"] = None


def _named(given: list[Word], names: tuple[str, ...]) -> list[str]:
    own = [
        _completed(w.name, names, "argument") if w.name else names[min(k, 1)]
        for k, w in enumerate(given)
    ]
    return [f"{name}={word.spelt}" for name, word in zip(own, given, strict=True)]


def _refuse_code(name: str) -> None:
    if name in known.RUNS_CODE:
        raise InputError(f"{name} would run code, and ssopt runs nothing from a file. Take it out")


@lru_cache(maxsize=4096)
def _completed(word: str, names: Sequence[str], what: str) -> str:
    """The name itself or, as OpenDSS has it, the first that starts so."""
    for name in (word, *names) if word in names else names:
        if word and name.startswith(word):
            return name
    raise InputError(f"{listing([word[:40] or 'an empty word'])} is no {what} in OpenDSS")
