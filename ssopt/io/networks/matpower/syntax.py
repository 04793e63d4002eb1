"""The part of MATLAB's grammar that case files use."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ssopt.errors import InputError
from ssopt.io.networks.matpower.scanner import Scanner
from ssopt.io.networks.matpower.values import MAX_NESTING, MAX_STEPS, scalar
from ssopt.io.tables.cells import quote

_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {mark: level for level, marks in enumerate(_LEVELS) for mark in marks.split()}
_SIGNS = ("+", "-", "~", "!")
_ENDS = ("end", "endif", "endfor", "endfunction")
_UNSUPPORTED = ("while", "switch", "try", "do", "parfor", "global", "persistent", "function")
_KEYWORDS = (*_ENDS, *_UNSUPPORTED, "if", "elseif", "else", "for", "return", "break", "continue")


class Node(NamedTuple):
    """A statement or expression, at an offset in the text. By kind, `parts` are:

    value    the value                     name     the name
    matrix   rows, offsets, whether cells  handle   the function's name
    sign     the sign, the operand         chain    first operand, [(operator, operand)]
    access   the base, [(mark, detail)]    colon, last (`end` in an index), return: nothing
    assign   targets, the expression       run      the expression
    if       [(condition, statements)]     for      the name, the expression, statements

    Operators in a row make one flat chain, so only brackets and signs make a tree deep.
    """

    kind: str
    at: int
    parts: tuple[Any, ...] = ()


class Parser:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._depth = self._terms = 0
        self._in_matrix = False  # where a gap separates elements

    @property
    def _next(self) -> str:
        return self._scanner.token.text

    def _accept(self, *texts: str) -> bool:
        return self._next in texts and bool(self._scanner.take())

    def _expect(self, *texts: str) -> None:
        if not self._accept(*texts):
            raise self._unexpected(repr(texts[0]))

    def _unexpected(self, wanted: str) -> InputError:
        words = {"": "the end of the file", "\n": "the end of the line"}
        found = words.get(self._next) or quote(self._next)
        return self._scanner.error(self._scanner.token.start, f"expected {wanted}, not {found}")

    def _name(self) -> str:
        if self._scanner.token.kind != "name":
            raise self._unexpected("a name")
        return self._scanner.take().text

    @contextmanager
    def _nested(self, in_matrix: bool) -> Iterator[None]:
        if self._depth >= MAX_NESTING:
            why = f"this is nested deeper than the limit of {MAX_NESTING}"
            raise self._scanner.error(self._scanner.token.start, why)
        outer, self._in_matrix, self._depth = self._in_matrix, in_matrix, self._depth + 1
        yield
        self._in_matrix, self._depth = outer, self._depth - 1

    def file(self) -> tuple[list[str], list[Node]]:
        """The names of the function's results (none for a script), and its statements."""
        self._skip_separators()
        outputs = self._header() if self._accept("function") else []
        statements = self._block()
        if outputs and self._accept(*_ENDS):
            self._skip_separators()
        if self._next:
            raise self._unexpected("the end of the file")
        return outputs, statements

    def _header(self) -> list[str]:
        outputs = self._names("]") if self._accept("[") else [self._name()]
        if self._next != "=":
            raise self._unexpected("'=', as in: function mpc = name")
        # MATLAB goes by the file's name, so what is written here may be anything.
        text, start = self._scanner.text, self._scanner.token.end
        stops = (text.find(mark, start) for mark in "\n(;,%")
        self._scanner.seek(min((stop for stop in stops if stop >= 0), default=len(text)))
        if self._accept("("):
            self._names(")")
        return outputs

    def _names(self, closer: str) -> list[str]:
        names = []
        while not self._accept(closer):
            self._count()
            names.append("~" if self._accept("~") else self._name())
            self._accept(",")
        return names

    def _skip_separators(self) -> None:
        if self._next in (";", ",", "\n"):
            self._scanner.skip_separators()

    def _block(self) -> list[Node]:
        statements = []
        self._skip_separators()
        while self._next not in ("", "else", "elseif", *_ENDS):
            statements.append(self._statement())
            if self._next not in ("", ";", ",", "\n", "else", "elseif", *_ENDS):
                raise self._unexpected("the end of the statement")
            self._skip_separators()
        return statements

    def _statement(self) -> Node:
        at = self._scanner.token.start
        self._count()
        if self._next in _UNSUPPORTED:
            what = "a second function" if self._next == "function" else quote(self._next)
            raise self._scanner.error(at, f"{what} is not supported in a case file")
        if self._next in ("return", "break", "continue"):
            return Node(self._scanner.take().text, at)
        if self._next in ("if", "for"):
            with self._nested(False):
                node = self._if(at) if self._scanner.take().text == "if" else self._for(at)
            self._expect(*_ENDS)
            return node
        if self._accept("["):
            targets = [Node("name", at, (name,)) for name in self._names("]")]
            self._expect("=")
            return Node("assign", at, (targets, self._expression()))
        left = self._expression()
        if self._accept("="):
            return Node("assign", at, ([left], self._expression()))
        return Node("run", at, (left,))

    def _if(self, at: int) -> Node:
        branches = [(self._expression(), self._block())]
        while self._accept("elseif"):
            branches.append((self._expression(), self._block()))
        if self._accept("else"):
            branches.append((Node("value", at, (scalar(1),)), self._block()))
        return Node("if", at, (branches,))

    def _for(self, at: int) -> Node:
        bracketed, name = self._accept("("), self._name()
        self._expect("=")
        values = self._expression()
        if bracketed:
            self._expect(")")
        return Node("for", at, (name, values, self._block()))

    def _count(self) -> None:
        self._terms += 1
        if self._terms > MAX_STEPS:
            why = f"the file has more than the limit of {MAX_STEPS:,} terms outside plain tables"
            raise self._scanner.error(self._scanner.token.start, why)

    def _level(self) -> int:
        """The precedence of the next token as a binary operator; -1 if it is not one."""
        token = self._scanner.token
        if self._in_matrix and token.spaced and token.text in ("+", "-"):
            after = self._scanner.text[token.end : token.end + 3]
            if not after[:1].isspace() and after != "...":
                return -1  # [1 -2] has two elements
        return _PRECEDENCE.get(token.text, -1)

    def _expression(self, lowest: int = 0) -> Node:
        node = self._signed(powers=True)
        while (level := self._level()) >= lowest:
            rest = []
            while self._level() == level:
                operator = self._scanner.take().text
                with self._nested(self._in_matrix):
                    rest.append((operator, self._expression(level + 1)))
            node = Node("chain", node.at, (node, rest))
        return node

    def _signed(self, powers: bool) -> Node:
        """-2^2 is -(2^2), but 2^-2^2 is (2^-2)^2."""
        at = self._scanner.token.start
        self._count()
        if self._next in _SIGNS:
            with self._nested(self._in_matrix):
                return Node("sign", at, (self._scanner.take().text, self._signed(powers)))
        node = self._accessed(self._primary())
        rest: list[tuple[str, Node | None]] = []
        while powers:
            if self._next in ("^", ".^"):
                rest.append((self._scanner.take().text, self._signed(powers=False)))
            elif self._attached("'", ".'"):
                rest.append((self._scanner.take().text, None))
                self._count()
            else:
                break
        return Node("chain", at, (node, rest)) if rest else node

    def _attached(self, *marks: str) -> bool:
        return self._next in marks and not (self._in_matrix and self._scanner.token.spaced)

    def _accessed(self, base: Node) -> Node:
        steps: list[tuple[str, Any]] = []
        while base.kind == "name" and self._attached(".", "(", "{"):
            mark = self._scanner.take().text
            steps.append((mark, self._name() if mark == "." else self._arguments(mark)))
            self._count()
        return Node("access", base.at, (base, steps)) if steps else base

    def _arguments(self, opener: str) -> list[Node]:
        closer, arguments = ")" if opener == "(" else "}", []
        with self._nested(False):
            while self._next != closer:
                at = self._scanner.token.start
                arguments.append(Node("colon", at) if self._accept(":") else self._expression())
                self._count()
                if not self._accept(","):
                    break
        self._expect(closer)
        return arguments

    def _primary(self) -> Node:
        scanner, token = self._scanner, self._scanner.token
        if token.kind == "number":
            number = float(scanner.take().text.lower().replace("d", "e"))
            return Node("value", token.start, (scalar(number),))
        if self._accept("end"):
            return Node("last", token.start)
        if token.kind == "name" and token.text not in _KEYWORDS:
            return Node("name", token.start, (self._name(),))
        if token.text in ("'", '"'):
            return Node("value", token.start, (scanner.take_text(),))
        if self._accept("@"):
            return Node("handle", token.start, (self._name(),))
        if token.text in ("[", "{"):
            table = scanner.take_table() if token.text == "[" else None
            return self.matrix() if table is None else Node("value", token.start, (table,))
        if not self._accept("("):
            raise self._unexpected("a value")
        with self._nested(False):
            node = self._expression()
        self._expect(")")
        return node

    def matrix(self) -> Node:
        """Each row is a list of elements or, if it is plain, already its value."""
        scanner, opener = self._scanner, self._scanner.token
        cells = opener.text == "{"
        closer = "}" if cells else "]"
        rows: list[list[Node] | np.ndarray | str] = []
        offsets: list[int] = []
        position = opener.end
        with self._nested(True):
            while True:
                starts, plain = scanner.take_plain_rows(position, cells)
                offsets += starts
                rows += plain
                if self._accept(closer):
                    return Node("matrix", opener.start, (rows, offsets, cells))
                offsets.append(scanner.token.start)
                rows.append(self._row(closer, opener.start))
                position = scanner.token.start

    def _row(self, closer: str, opened: int) -> list[Node]:
        elements: list[Node] = []
        while not elements or self._next not in (";", "\n", closer):
            if self._next in ("", "="):
                line = self._scanner.line(opened)
                raise self._unexpected(f"{closer!r} to close the table of line {line}")
            elements.append(self._expression())
            ends = self._next in ("", ";", "\n", closer)
            if not (self._accept(",") or ends or self._scanner.token.spaced):
                raise self._unexpected("a space or a comma")
        return elements
