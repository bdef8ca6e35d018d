"""Evaluating one MATLAB expression, straight from the text and without `eval`."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from radialis.instances.matpower import values
from radialis.instances.matpower.values import Matrix, ScriptError, Unknown, matrix

MAX_NESTING = 50
MAX_WORK = 100_000_000  # cells computed in one file

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_DIGITS = r"(?:\d++(?:\.(?![*/^]|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_NUMBER = re.compile(_DIGITS)
_TEXT = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_SPACE = re.compile(r"(?:[^\S\n]++|\.\.\.[^\n]*+\n(?:[^\S\n]*+%[^\n]*+\n)*+|[%#][^\n]*+)*+")
_PLAIN_ROW = re.compile(
    rf"(?:[-+]?(?:{_DIGITS}|Inf)(?:[^\S\n]*+,[^\S\n]*+|[^\S\n]++|(?=[;\n\]%])))++(?=[;\n\]%])"
)
_PLAIN_CELL = re.compile(r"[^\s,;\]%]+")
_OPERATOR = re.compile(r"\|\|?|&&?|[=~!<>]=|[<>:+-]|\.?[*/^]")
_TRANSPOSE = re.compile(r"\.?'")
_STEP = re.compile(r"(?:\+\+|--)\s*[A-Za-z]")
_WHOLE_AXIS = re.compile(r":\s*(?=[,)])")
_RANGE, _UNARY, _POWER = 6, 9, 10
_PRECEDENCE = {"||": 1, "&&": 2, "|": 3, "&": 4, ":": _RANGE, "+": 7, "-": 7, "^": _POWER, ".^": _POWER}
_PRECEDENCE |= dict.fromkeys(("==", "~=", "!=", "<", "<=", ">", ">="), 5)
_PRECEDENCE |= dict.fromkeys(("*", "/", ".*", "./"), 8)


@dataclass
class Literal:
    """Where the rows of a matrix in brackets stand in the text."""

    starts: list[int] = field(default_factory=list)
    computed: dict[int, list[tuple[int, int]]] = field(default_factory=dict)  # cells of rows with formulas

    def span(self, text: str, row: int, column: int) -> tuple[int, int]:
        if row in self.computed:
            return self.computed[row][column]
        cells = _PLAIN_CELL.finditer(text, self.starts[row])
        return next(cell.span() for k, cell in enumerate(cells) if k == column)


class Expressions:
    """A cursor in the text. A struct's field is a variable with a dot in its name."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.at = 0
        self.variables: dict[str, Any] = {}
        self.last_literal: tuple[object, Literal] = (None, Literal())
        self.reads: set[str] = set()  # the variables that expressions have used
        self.work = 0
        self._depth = 0
        self._axis_ends: list[int] = []

    def skip_space(self) -> bool:
        """Pass blanks, a comment and line continuations. True if there were any."""
        start = self.at
        self.take(_SPACE)
        return self.at > start

    def take(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self.text, self.at)
        if match is None:
            return ""
        self.at = match.end()
        return match.group()

    def accept(self, symbol: str) -> bool:
        self.skip_space()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def peek(self) -> str:
        return self.text[self.at : self.at + 1]

    def unexpected(self) -> ScriptError:
        rest = self.text[self.at : self.at + 20].partition("\n")[0].strip()
        return ScriptError(f"cannot read {rest!r}" if rest else "the statement is incomplete")

    def spend(self, value: Any) -> Any:
        self.work += getattr(value, "size", 1)
        if self.work > MAX_WORK:
            raise ScriptError(f"the statements compute more than {MAX_WORK:,} cells")
        return value

    def expression(self, floor: int = 0, *, in_row: bool = False) -> Any:
        """Evaluate operators that bind tighter than `floor`. In a row, `1 -2` is two cells."""
        if self._depth >= MAX_NESTING:
            raise ScriptError(f"an expression is nested more than {MAX_NESTING} deep")
        self._depth += 1
        try:
            value = self._signed(floor, in_row)
            while operator := self._operator(floor, in_row):
                if operator == "'":
                    value = value if isinstance(value, list) else matrix(value).T
                    continue
                right = self.expression(_PRECEDENCE[operator], in_row=in_row)
                if operator != ":":
                    value = values.binary(operator, value, right)
                elif self._operator(_RANGE - 1, in_row):
                    value = values.sequence(value, right, self.expression(_RANGE, in_row=in_row))
                else:
                    value = values.sequence(value, 1, right)
                self.spend(value)
            return self.spend(value)
        finally:
            self._depth -= 1

    def arguments(self, indexed: Matrix | None = None) -> list[Any]:
        """The list after an opening parenthesis. As indices they may use `:` and `end`."""
        found: list[Any] = []
        while not self.accept(")"):
            if found and not self.accept(","):
                raise self.unexpected()
            self.skip_space()
            if indexed is None:
                found.append(self.expression())
            elif self.take(_WHOLE_AXIS):
                found.append(slice(None))
            else:
                alone = not found and self._is_last_argument()
                self._axis_ends.append(indexed.size if alone else indexed.shape[min(len(found), 1)])
                found.append(self.expression())
                self._axis_ends.pop()
        return found

    def _is_last_argument(self) -> bool:
        depth = 0
        for match in re.compile(r"[][(),]").finditer(self.text, self.at):
            if depth == 0 and match.group() in ",)":
                return match.group() == ")"
            depth += (match.group() in "([") - (match.group() in ")]")
        return True

    def _operator(self, floor: int, in_row: bool) -> str:
        start = self.at
        if floor < _POWER and self.take(_TRANSPOSE):  # it ranks with powers: a.^b' is (a.^b)'
            return "'"
        spaced = self.skip_space()
        self._refuse_step()
        operator = self.take(_OPERATOR)
        starts_cell = in_row and spaced and operator in ("+", "-") and not self.peek().isspace()
        if starts_cell or _PRECEDENCE.get(operator, 0) <= floor:
            self.at = start
            return ""
        return operator

    def _signed(self, floor: int, in_row: bool) -> Any:
        self.skip_space()
        self._refuse_step()
        for sign in "-+~":
            if self.accept(sign):
                return values.unary(sign, self.expression(max(floor, _UNARY), in_row=in_row))
        return self._primary(in_row)

    def _refuse_step(self) -> None:
        if _STEP.match(self.text, self.at):
            raise ScriptError("++ and -- before a name mean different things in MATLAB and Octave")

    def _primary(self, in_row: bool) -> Any:
        if number := self.take(_NUMBER):
            return matrix(float(number.lower().replace("d", "e")))
        if text := self.take(_TEXT):
            return text[1:-1].replace(text[0] * 2, text[0])
        if name := self.take(NAME):
            return self._named(name, in_row)
        if self.accept("["):
            return self._matrix()
        if self.accept("{"):
            literal = Literal()
            cells = [cell for row in self._rows("}", literal) for cell in row]
            self.last_literal = (cells, literal)
            return cells
        if self.accept("("):
            value = self.expression()
            if self.accept(")"):
                return value
        raise self.unexpected()

    def _named(self, name: str, in_row: bool) -> Any:
        end = self.at
        called = (not in_row or self.peek() == "(") and self.accept("(")
        self.at = self.at if called else end
        if name in self.variables:
            value = self.variables[name]
            self.reads.add(name)
            if isinstance(value, Unknown):
                raise ScriptError(str(value))
            return values.select(value, self.arguments(matrix(value))) if called else value
        if called and name in values.FUNCTIONS:
            return matrix(values.FUNCTIONS[name](*map(matrix, self.arguments())))
        if not called and name in values.CONSTANTS:
            return matrix(values.CONSTANTS[name])
        if not called and name == "end" and self._axis_ends:
            return matrix(self._axis_ends[-1])
        raise ScriptError(f"{name!r} is not a known {'function' if called else 'number or variable'}")

    def _matrix(self) -> Matrix:
        literal = Literal()
        rows = self._rows("]", literal)
        blocks = {k: values.join(rows[k], axis=1) for k in literal.computed}
        widths = [blocks[k].shape[1] if k in blocks else len(row) for k, row in enumerate(rows)]
        usual = Counter(filter(None, widths)).most_common(1)[0][0] if any(widths) else 0
        for start, width in zip(literal.starts, widths, strict=True):
            if width not in (0, usual):
                self.at = start
                raise ScriptError(f"this row has {width} columns where the others have {usual}")
        if blocks:
            value = values.join([blocks[k] if k in blocks else np.array(row) for k, row in enumerate(rows)], 0)
        else:
            value = np.array(rows, dtype=float).reshape(len(rows), usual)
        if len(value) == len(rows) and all(len(literal.computed[k]) == usual for k in blocks):
            self.last_literal = (value, literal)
        return value

    def _rows(self, closing: str, literal: Literal) -> list[list[Any]]:
        opened = self.at
        rows: list[list[Any]] = []
        while not self.accept(closing):
            if not self.peek():
                self.at = opened
                raise ScriptError(f"the file ends before the closing {closing}; it may be truncated")
            if self.peek() in ";\n":
                self.at += 1
                continue
            literal.starts.append(self.at)
            if closing == "]" and (plain := self.take(_PLAIN_ROW)):
                rows.append(list(map(float, plain.lower().replace("d", "e").replace(",", " ").split())))
            else:
                rows.append(self._cells(closing, literal.computed.setdefault(len(rows), [])))
        return rows

    def _cells(self, closing: str, spans: list[tuple[int, int]]) -> list[Any]:
        cells = []
        while self.peek() not in ("", ";", "\n", closing):
            start = self.at
            cells.append(self.expression(in_row=True))
            spans.append((start, self.at))
            if self.peek().isalnum() or (self.peek() == "." and not self.text.startswith("...", self.at)):
                self.at = start
                raise self.unexpected()
            self.accept(",")
            self.skip_space()
        return cells
