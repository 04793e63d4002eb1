"""The lines and the words of an OpenDSS script."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ssopt.errors import InputError

_CLOSERS = dict(zip("\"'([{", "\"')]}", strict=True))
_QUOTED = "|".join(rf"\{a}[^\{b}]*\{b}?" for a, b in _CLOSERS.items())
_WORD = re.compile(rf"[ \t]*(?:(!|//)|({_QUOTED}|(?:(?!//)[^ \t,=!])*)[ \t]*([,=]?))")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


class Word(NamedTuple):
    """A value, with the name before its = if it has one, and the quote that it opened with."""

    name: str
    value: str
    quote: str = ""

    @property
    def spelt(self) -> str:
        """The value as OpenDSS reads it back, and as nothing more. Quotes turn on arithmetic."""
        quote = self.quote or '"' * (not self.value)
        return quote + self.value + _CLOSERS.get(quote, "")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered, and without the blocks from a line that starts with /* to one that has */."""
    hidden = False
    for number, line in enumerate(re.split(r"\r\n?|\n", text.rstrip("\x1a\r\n")), 1):
        hidden |= line.lstrip().startswith("/*")
        if not hidden:
            yield number, line
        hidden &= "*/" not in line


def words(line: str) -> list[Word]:
    found, name, at = list[Word](), None, 0
    while at < len(line):
        match = _WORD.match(line, at)
        assert match is not None
        comment, text, mark = match.groups()
        if comment or not (text or mark):
            break
        if _CONTROL.search(text):
            raise InputError("this line has control characters; is it a text file?")
        at, quote = match.end(), text[:1] * (text[:1] in _CLOSERS)
        value = text[1:].removesuffix(_CLOSERS[quote]) if quote else text
        if mark != "=":
            found.append(Word(name or "", value, quote))
        elif name is not None or not value:
            raise InputError(f"{name or 'an ='} has no {'value' if name else 'name'}")
        name = value.lower() if mark == "=" else None
    return found
