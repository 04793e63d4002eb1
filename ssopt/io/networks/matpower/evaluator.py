"""Following a case file's statements. They can reach nothing but their own variables."""

from collections import Counter
from typing import Any

import numpy as np

from ssopt.arrays import Ints
from ssopt.io.networks.matpower import functions, values
from ssopt.io.networks.matpower.scanner import Scanner
from ssopt.io.networks.matpower.syntax import Node, Parser
from ssopt.io.networks.matpower.values import Unfollowable


class Evaluator:
    """Runs a file. Then `variables` has what it set, and `outputs` names what it returns."""

    def __init__(self, text: str, source: str) -> None:
        self._scanner = Scanner(text, source)
        self.outputs, statements = Parser(self._scanner).file()
        self.variables: dict[str, Any] = {}
        self._budget = values.Budget()
        self._lengths: list[int] = []  # what `end` means in each open index
        self._literals: dict[tuple[str, ...], int] = {}  # where each table was written out
        with np.errstate(all="ignore"):  # 1/0 is Inf, as in MATLAB
            self._run(statements)

    def row_lines(self, path: tuple[str, ...]) -> Ints | None:
        """The line of each row of a table, if the file writes it out. Slow: only for errors."""
        if path not in self._literals:
            return None
        self._scanner.seek(self._literals[path])
        offsets = Parser(self._scanner).matrix().parts[1]
        count = self._scanner.text.count
        gaps = [count("\n", a, b) for a, b in zip([0, *offsets], offsets, strict=False)]
        return 1 + np.cumsum(gaps, dtype=np.int64)

    def _run(self, statements: list[Node]) -> str | None:
        """The keyword that cut the statements short, if one did."""
        for node in statements:
            try:
                self._budget.step()
                if jump := self._statement(node):
                    return jump
            except Unfollowable as error:
                raise self._scanner.error(node.at, str(error)) from None
        return None

    def _statement(self, node: Node) -> str | None:
        if node.kind == "assign":
            self._assign(*node.parts)
        elif node.kind == "if":
            for condition, block in node.parts[0]:
                if values.truth(self._value(condition)):
                    return self._run(block)
        elif node.kind == "for":
            name, over, block = node.parts
            for column in values.numeric(self._value(over)).T.copy():
                self._budget.step()
                self.variables[name] = column[:, None]
                if (jump := self._run(block)) in ("break", "return"):
                    return jump if jump == "return" else None
        elif node.kind != "run":
            return node.kind
        elif node.parts[0].kind == "name" and node.parts[0].parts == ("define_constants",):
            self._budget.spend([100], cells=True)
            self.variables |= functions.defined_constants()
        else:
            self._value(node.parts[0])
            if node.parts[0].kind != "name":  # such as a row left below its table's bracket
                raise Unfollowable("this value is not assigned to anything")
        return None

    def _assign(self, targets: list[Node], right: Node) -> None:
        if len(targets) == 1:
            self._store(targets[0], values.copied(self._value(right), self._budget), right)
            return
        base, steps = _split(right)
        if base.kind != "name" or base.parts[0] in self.variables or steps[1:]:
            raise Unfollowable("only a function can give several results")
        arguments = self._call_arguments(base.parts[0], steps)
        results = functions.call(base.parts[0], arguments, self._budget, len(targets))
        for target, result in zip(targets, results, strict=True):
            self._store(target, result, right)

    def _store(self, target: Node, value: Any, right: Node) -> None:
        base, steps = _split(target)
        last = steps[-1] if steps and steps[-1][0] != "." else None
        fields = steps[:-1] if last else steps
        if base.kind != "name" or any(mark != "." for mark, _ in fields):
            raise Unfollowable("only a variable, a field or part of one can be assigned to")
        path = (base.parts[0], *(name for _, name in fields))
        holder = self.variables
        for name in path[:-1]:
            if isinstance(holder.get(name), np.ndarray) and not holder[name].size:
                del holder[name]
            holder = holder.setdefault(name, {})
            if not isinstance(holder, dict):
                raise Unfollowable(f"{name} is not a struct")
        if last is None:
            holder[path[-1]] = value
            self._literals.pop(path, None)
            if right.kind in ("value", "matrix") and self._scanner.text[right.at] == "[":
                self._literals[path] = right.at
            return
        old = holder.get(path[-1], np.zeros((0, 0)))
        indices = self._indices(old, last[1])
        if last[0] == "{":
            holder[path[-1]] = values.assigned(old, indices, values.boxed(value), self._budget)
        elif right.kind == "matrix" and not right.parts[0] and not right.parts[2]:
            holder[path[-1]] = values.deleted(old, indices, self._budget)
            self._literals.pop(path, None)
        else:
            holder[path[-1]] = values.assigned(old, indices, value, self._budget)

    def _value(self, node: Node) -> Any:
        try:
            self._budget.step()
            return self._compute(node)
        except Unfollowable as error:
            raise self._scanner.error(node.at, str(error)) from None

    def _compute(self, node: Node) -> Any:
        match node.kind:
            case "value":
                return node.parts[0]
            case "name" | "access":
                return self._access(*_split(node))
            case "matrix":
                return self._matrix(*node.parts)
            case "chain":
                return self._chain(*node.parts)
            case "handle":
                return functions.Handle(node.parts[0])
            case "sign":
                sign, operand = node.parts[0], values.numeric(self._value(node.parts[1]))
                self._budget.spend(operand.shape)
                if sign in "~!":
                    return ~values.logical(operand)
                return -operand if sign == "-" else operand
            case "last" if self._lengths:
                return values.scalar(self._lengths[-1])
        raise Unfollowable("this has a meaning only inside an index")

    def _chain(self, first: Node, rest: list[tuple[str, Any]]) -> Any:
        result = self._value(first)
        if rest[0][0] == ":":
            if len(rest) > 2:
                raise Unfollowable("a range has at most three parts")
            numbers = [values.one_number(self._value(node)) for _, node in rest]
            step = numbers[0] if len(rest) == 2 else 1.0
            return values.span(values.one_number(result), step, numbers[-1], self._budget)
        for operator, node in rest:
            if node is None:
                self._budget.step()
                result = values.array(result).T
            elif operator in ("&&", "||"):
                if values.truth(result) != (operator == "||"):
                    result = self._value(node)
                result = np.array([[values.truth(result)]])
            else:
                result = values.binary(operator, result, self._value(node), self._budget)
        return result

    def _call_arguments(self, name: str, steps: list[tuple[str, Any]]) -> list[Any]:
        functions.require_known(name)
        if steps and steps[0][0] != "(":
            raise Unfollowable(f"{name} is a function, not a variable")
        return [self._value(argument) for argument in steps[0][1]] if steps else []

    def _access(self, base: Node, steps: list[tuple[str, Any]]) -> Any:
        name = base.parts[0]
        if name in self.variables:
            value = self.variables[name]
        else:
            value = functions.call(name, self._call_arguments(name, steps), self._budget)[0]
            steps = steps[1:]
        for mark, detail in steps:
            self._budget.step()
            if mark == ".":
                if not isinstance(value, dict) or detail not in value:
                    raise Unfollowable(f"there is no field {detail!r} here")
                value = value[detail]
                continue
            value = values.indexed(value, self._indices(value, detail), self._budget)
            if mark == "{":
                if not values.is_cell(value) or value.size != 1:
                    raise Unfollowable("braces must pick one cell of a cell array")
                value = value[0, 0]
        return value

    def _indices(self, value: Any, arguments: list[Node]) -> list[Any]:
        shape = values.array(value).shape
        if len(arguments) not in (1, 2):
            raise Unfollowable("a matrix takes one or two indices")
        indices = []
        for length, node in zip(shape if arguments[1:] else [value.size], arguments, strict=True):
            self._lengths.append(length)
            indices.append(values.ALL if node.kind == "colon" else self._value(node))
            self._lengths.pop()
        return indices

    def _matrix(self, rows: list[Any], offsets: list[int], cells: bool) -> Any:
        self._budget.spend([len(rows)], cells=cells)
        if rows and all(isinstance(row, str) for row in rows):
            return np.array(rows, dtype=object)[:, None]
        made = []
        for row in rows:
            if isinstance(row, list):
                parts = [self._value(element) for element in row]
                row = values.joined(
                    [*map(values.boxed, parts)] if cells else parts, 1, self._budget
                )
            made.append(values.boxed(row) if cells and isinstance(row, str) else row)
        widths = [row.shape[1] if isinstance(row, np.ndarray) and row.size else 0 for row in made]
        usual = Counter(filter(None, widths)).most_common(1)
        for width, offset in zip(widths, offsets, strict=True):
            if width and width != usual[0][0]:
                why = f"this row has {width} values, where others have {usual[0][0]}"
                raise self._scanner.error(offset, why)
        if not made:
            return np.zeros((0, 0), dtype=object if cells else float)
        return values.joined(made, 0, self._budget)


def _split(node: Node) -> tuple[Node, list[tuple[str, Any]]]:
    """A name, and the fields and indices that follow it."""
    return (node.parts[0], node.parts[1]) if node.kind == "access" else (node, [])
