"""Running the statements of a MATPOWER case file in order."""

import re
from typing import Any

import numpy as np

from radialis.errors import InputError
from radialis.instances.matpower import values
from radialis.instances.matpower.expressions import MAX_WORK, NAME, Expressions, Literal
from radialis.instances.matpower.values import ScriptError, matrix

DATA_FIELDS = ("baseMVA", "bus", "gen", "branch", "branch_switchable")


def _numbered(names: str, *numbers: int) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's index functions return, in the order of their outputs.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        *range(1, 5), *range(1, 18),
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        *range(1, 12), *range(14, 20), 12, 13, 20, 21,
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        *range(1, 11), *range(22, 26), *range(11, 22),
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", 1, 2, *range(1, 6)),
}  # fmt: skip
_HARMLESS = {"clc", "clear", "close", "disp", "display", "format", "fprintf", "printf", "warning", "tic", "toc"}
_BLOCKS = {"if", "for", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_HEADER = re.compile(r"\s*(\w+|\[[\w\s,.]*\])\s*=")
_UNPACKING = re.compile(r"\[((?:[\w\s,~]++|\.\.\.[^\n]*+)*+)\]\s*=\s*(idx_\w+)(?:\(\))?")
_PIECE = re.compile(r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*"|\w+|.""", re.S)
_COMMENT_MARK = re.compile(r"^[^\S\n]*[%#]([{}])[^\S\n]*$", re.M)


class Script(Expressions):
    """The outcome of a case file: its fields, and where their rows stand in the text."""

    def __init__(self, text: str, label: str) -> None:
        # These rewrites keep every offset, so that a cell can be replaced in the original.
        super().__init__(_blank_block_comments(re.sub(r"\r(?!\n)", "\n", text).replace("\x1a", " ")))
        self.label = label
        self.prefix = "mpc."
        self.literals: dict[str, Literal] = {}
        self.stop = len(text)  # where a further statement would run last
        self._open_ifs = 0
        self._started = False
        with np.errstate(all="ignore"):
            try:
                while self._next_statement() and self._statement():
                    self._started = True
            except ScriptError as error:
                raise InputError(f"{label}, line {self.line(self.at)}: {error}.") from None

    def line(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def fields(self) -> dict[str, Any]:
        return {
            name.removeprefix(self.prefix): value
            for name, value in self.variables.items()
            if name.startswith(self.prefix) and not isinstance(value, ScriptError)
        }

    def literal(self, field: str) -> Literal | None:
        """The rows of a table as they were typed, unless statements added or removed some."""
        return self.literals.get(self.prefix + field)

    def _next_statement(self) -> bool:
        while self.accept(";") or self.accept("\n") or self.accept(","):
            pass
        return self.at < len(self.text)

    def _statement(self) -> bool:
        """Run one statement. False when the case's function is over."""
        start = self.at
        word = self.take(NAME)
        if word in _ENDS and self._open_ifs:
            self._open_ifs -= 1
        elif word == "return" or word in _ENDS or (word == "function" and self._started):
            self.stop = start
            return False
        elif word == "function":
            outputs = self.take(_HEADER).strip("= \t\r\n[]")
            self.prefix = "" if "," in outputs or " " in outputs else f"{outputs or 'mpc'}."
            self._skip_statement()
        elif word == "if":
            self._choose_branch()
        elif word in ("else", "elseif") and self._open_ifs:
            self._skip_block(_ENDS)
            self._open_ifs -= 1
        elif word == "define_constants":
            for constants in _INDEX_FUNCTIONS.values():
                self.variables |= {name: matrix(number) for name, number in constants.items()}
        elif word in _HARMLESS and not self.accept("="):
            self._skip_statement()
        elif not (self._assignment(word, start) if word else self._unpack()):
            statement = self.text[start : start + 60].partition("\n")[0].strip()
            self.at = start
            raise ScriptError(f"the statement {statement!r} is not supported, and it may change the data")
        return True

    def _unpack(self) -> bool:
        match = _UNPACKING.match(self.text, self.at)
        if match is None or match[2] not in _INDEX_FUNCTIONS:
            return False
        names = re.findall(r"\w+|~", re.sub(r"\.\.\.[^\n]*", " ", match[1]))
        self.variables |= zip(names, map(matrix, _INDEX_FUNCTIONS[match[2]].values()), strict=False)
        self.at = match.end()
        return True

    def _assignment(self, name: str, start: int) -> bool:
        self.skip_space()
        if self.peek() not in ("=", "(", "{") or name in _BLOCKS:
            return False
        needed = name == self.prefix[:-1] or name in (self.prefix + field for field in DATA_FIELDS)
        try:
            self._assign(name)
        except (ScriptError, ValueError, TypeError, OverflowError) as failure:
            error = failure if isinstance(failure, ScriptError) else ScriptError("the sizes do not agree")
            if needed or self.work > MAX_WORK:
                raise error from None
            self.at, self._axis_ends = start, []
            if "=" not in self._skip_statement():
                return False
            # What the network does not use may be unreadable. Using it later is the error.
            self.variables[name] = ScriptError(f"{name} could not be evaluated ({str(error)[:200]})")
        return True

    def _assign(self, name: str) -> None:
        old = self.variables.get(name, np.zeros((0, 0)))
        indices = self.arguments(matrix(old)) if self.accept("(") else None
        if not self.accept("="):
            raise self.unexpected()
        if name == self.prefix[:-1] and self.take(re.compile(r"\s*(?:struct(?:\(\))?|\[\])(?=\s*[;\n])")):
            return
        value = self.expression()
        self.skip_space()
        if self.peek() not in ("", ";", ",", "\n"):
            raise self.unexpected()
        if indices is not None:
            value = self.spend(values.assign(old, indices, value))
        if value is self.last_literal[0]:
            self.literals[name] = self.last_literal[1]
        elif indices is None or len(value) != len(old):
            self.literals.pop(name, None)
        self.variables[name] = value

    def _choose_branch(self) -> None:
        word = "if"
        while word in ("if", "elseif"):
            try:
                condition = matrix(self.expression())
            except (ValueError, TypeError, OverflowError):
                raise ScriptError("the condition cannot be evaluated") from None
            if condition.size and condition.all():
                break
            word = self._skip_block(_ENDS | {"else", "elseif"})
        self._open_ifs += word not in _ENDS

    def _skip_block(self, until: set[str]) -> str:
        depth = 0
        while self._next_statement():
            word = self.take(NAME)
            if depth == 0 and word in until:
                return word
            depth += (word in _BLOCKS) - (word in _ENDS)
            self._skip_statement()
        raise ScriptError("the file ends inside an if block; it may be truncated")

    def _skip_statement(self) -> set[str]:
        """Pass a statement without running it, and return its pieces outside brackets."""
        start, depth, outside = self.at, 0, set()
        self.skip_space()
        while self.peek() and (depth > 0 or self.peek() not in ";,\n"):
            piece = self.take(_PIECE)
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            if depth == 0:
                outside.add(piece)
            self.skip_space()
        if depth > 0:
            self.at = start
            raise ScriptError("the file ends before a closing bracket; it may be truncated")
        return outside


def _blank_block_comments(text: str) -> str:
    parts, done, depth, opened = [], 0, 0, 0
    for mark in _COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            opened = opened if depth else mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                parts += [text[done:opened], re.sub(r"[^\n]", " ", text[opened : mark.end()])]
                done = mark.end()
    return "".join(parts) + text[done:]
