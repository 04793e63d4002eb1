"""A case file's text as tokens, with a fast path for the tables that make up nearly all of it."""

import re
from typing import NamedTuple

import numpy as np

from ssopt.errors import InputError
from ssopt.io.networks.matpower.values import MAX_ROWS
from ssopt.io.tables.cells import quote

# A repeated group is atomic, never possessive: before 3.11.5, Python matches the latter wrongly.
_GAP = r"(?:[ \t\f\xa0]++|\.\.\.[^\n]*+\n?(?>(?:[ \t]*+%[^\n]*+\n)*))"
_COMMENT = r"[%#][^\n]*+"
_SKIP = re.compile(rf"(?>(?:{_GAP}|{_COMMENT})*)")
_TOKEN = re.compile(
    r"(?P<number>(?>(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?)(?!\w|\.\d))"
    r"|(?P<name>[A-Za-z]\w*+)"
    r"|(?P<mark>\.[*/^']|[=~!<>]=|&&|\|\||\.(?=[A-Za-z])|[-+*/^<>&|~!=:,;\n()\[\]{}@'\"])"
    r"|(?P<stop>\Z)",
    re.ASCII,
)
_QUOTED = r"'((?>(?:[^'\n]++|'')*))'"
# In double quotes, a backslash means one thing to MATLAB and another to Octave.
_TEXT = {"'": re.compile(_QUOTED), '"': re.compile(r'"((?>(?:[^"\n\\]++|"")*))"')}
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)

_BETWEEN_ROWS = rf"(?>(?:[;\n]|{_GAP}|{_COMMENT})*)"
_ROW_END = rf"(?=[;\n\]}}%#]){_BETWEEN_ROWS}"
_NUMBER = r"[-+]?+(?>(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|Inf|NaN)"
_CELL_END = r"(?:[ \t]*+,[ \t]*+|[ \t]++|(?=[;\n\]%]))"
_NUMBER_ROW = re.compile(rf"((?>(?:{_NUMBER}{_CELL_END})+)){_ROW_END}")
_TEXT_ROW = re.compile(rf"{_QUOTED}[ \t]*+,?[ \t]*+{_ROW_END}")
_TO_ROW = re.compile(_BETWEEN_ROWS)
_TO_STATEMENT = re.compile(rf"(?>(?:[,;\n]|{_GAP}|{_COMMENT})*)")
_PLAIN_TABLE = re.compile(r"(?>(?:[-+0-9.eE \t\n,;]++|%[^\n]*+|Inf|NaN)*)")
_NO_VALUE = re.compile(r"[,\n][ \t]*+,")


class Token(NamedTuple):
    kind: str  # number, name, mark or stop
    text: str
    start: int
    end: int
    spaced: bool  # there is a gap before it


class Scanner:
    """`token` is the next token, not yet taken."""

    def __init__(self, text: str, source: str) -> None:
        self.text, self.source, self._rows = text, source, 0
        if "%{" in text or "#{" in text:
            self._blank_block_comments()
        self.seek(0)

    def _blank_block_comments(self) -> None:
        parts, kept, depth, opened = [], 0, 0, 0
        for mark in _BLOCK_MARK.finditer(self.text):
            if mark[1] == "{":
                opened, depth = opened if depth else mark.start(), depth + 1
            elif depth and not (depth := depth - 1):
                lines = self.text.count("\n", opened, mark.end())
                parts += [self.text[kept:opened], "%\n" * lines, "%"]
                kept = mark.end()
        if depth:
            raise self.error(opened, "this block comment is never closed")
        self.text = "".join(parts) + self.text[kept:]

    def seek(self, position: int) -> None:
        start = _end(_SKIP, self.text, position)
        match = _TOKEN.match(self.text, start)
        if match is None:
            word = self.text[start : start + 50].split("\n")[0]
            raise self.error(start, f"cannot read {quote((word.split() or [word])[0])}")
        self.token = Token(match.lastgroup or "", match[0], start, match.end(), start > position)

    def take(self) -> Token:
        token = self.token
        self.seek(token.end)
        return token

    def skip_separators(self) -> None:
        self.seek(_end(_TO_STATEMENT, self.text, self.token.start))

    def take_text(self) -> str:
        """The text that the next token, a quote mark, opens."""
        mark = self.token.text
        match = _TEXT[mark].match(self.text, self.token.start)
        if match is None:
            raise self.error(self.token.start, "this quote is not closed, or holds a backslash")
        self.seek(match.end())
        return match[1].replace(2 * mark, mark)

    def take_table(self) -> np.ndarray | None:
        """The matrix that the next token opens, if it holds only numbers, in equal rows."""
        start = self.token.end
        stop = _end(_PLAIN_TABLE, self.text, start)
        if not self.text.startswith("]", stop) or stop - start < 200:
            return None
        body = self.text[start:stop]
        if "%" in body:
            body = re.sub(r"\n[ \t]*+%[^\n]*+|%[^\n]*+", "", body)
        if "..." in body:
            body = re.sub(r"\.\.\.[^\n]*+\n", " ", body)
        body = body.replace(";\n", "\n").replace(";", "\n")
        self._check_rows(body.count("\n"), start)
        if not body.strip(" \t\n,") or ("," in body and _NO_VALUE.search("\n" + body)):
            return None
        try:
            table = np.loadtxt(body.replace(",", " ").split("\n"), comments=None, ndmin=2)
        except ValueError:  # arithmetic, or a mistake: the parser will tell which
            return None
        self.seek(stop + 1)
        return table

    def take_plain_rows(self, position: int, cells: bool) -> tuple[list[int], list]:
        """From here, the rows of only numbers (or of one text, in cells), and their offsets."""
        position, starts, rows = _end(_TO_ROW, self.text, position), [], []
        pattern = _TEXT_ROW if cells else _NUMBER_ROW
        while match := pattern.match(self.text, position):
            self._rows += 1
            self._check_rows(self._rows, position)
            starts.append(position)
            if cells:
                rows.append(match[1].replace("''", "'"))
            else:
                rows.append(np.array([match[1].replace(",", " ").split()], dtype=float))
            position = match.end()
        self.seek(position)
        return starts, rows

    def _check_rows(self, count: int, position: int) -> None:
        if count > MAX_ROWS:
            raise self.error(position, f"the file has more than the limit of {MAX_ROWS:,} rows")

    def line(self, position: int) -> int:
        return self.text.count("\n", 0, position) + 1

    def error(self, position: int, why: str) -> InputError:
        column = position - self.text.rfind("\n", 0, position)
        stop = "" if why.endswith("?") else "."
        return InputError(
            f"{self.source}, line {self.line(position)}, column {column}: {why}{stop}"
        )


def _end(pattern: re.Pattern[str], text: str, position: int) -> int:
    match = pattern.match(text, position)
    return match.end() if match else position
