"""Running the statements of a MATLAB file in order.

What cannot be run is passed over, and each variable that it could set becomes `Unknown`. That is an error
only where the case's data depends on it.
"""

import re
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from radialis.errors import InputError
from radialis.instances.matpower import values
from radialis.instances.matpower.expressions import MAX_NESTING, MAX_WORK, NAME, Literal
from radialis.instances.matpower.indices import INDEX_FUNCTIONS
from radialis.instances.matpower.skipping import BLOCKS, CLEARING, ENDS, KEYWORDS, Effects, Skipping
from radialis.instances.matpower.values import ScriptError, Unknown, matrix

DATA_FIELDS = ("baseMVA", "bus", "gen", "branch", "branch_switchable")
MAX_LOOP_STEPS = 20_000  # statements run inside the loops of one file

_FAILURES = (ScriptError, ValueError, TypeError, OverflowError, IndexError)
_HEADER = re.compile(r"\s*(\w+|\[[\w\s,.]*\])\s*=")
_UNPACKING = re.compile(r"\[((?:[\w\s,~]++|\.\.\.[^\n]*+)*+)\]\s*=\s*(idx_\w+(?:\(\))?|(?=size\())")
_EMPTY_STRUCT = re.compile(r"\s*(?:struct(?:\(\))?|\[\])(?=\s*[;\n])")
_TYPED = re.compile(r"[-+.\d[]")
_TYPED_TABLE = re.compile(r"[\w.]+\s*=\s*\[(?:\s++|%[^\n]*+|\.\.\.)*+\d")
_COMMENT_MARK = re.compile(r"^[^\S\n]*[%#]([{}])[^\S\n]*$", re.M)


class Script(Skipping):
    """The outcome of a file: its variables, and where their rows stand in the text.

    With `partial`, a statement that must be refused ends the run and is kept as `failure`.
    """

    def __init__(self, text: str, label: str, *, partial: bool = False) -> None:
        # These rewrites keep every offset, so that a cell can be replaced in the original.
        super().__init__(_blank_block_comments(re.sub(r"\r(?!\n)", "\n", text).replace("\x1a", " ")))
        self.label = label
        self.prefix = "mpc."
        self.literals: dict[str, Literal] = {}
        self.typed: dict[str, Any] = {}  # the variables that were typed in as numbers, with those numbers
        self.inputs: dict[str, set[str]] = {}  # the variables that each was computed from
        self.stop = len(text)  # where a further statement would run last
        self.failure = ""
        self.reached = 0  # where the last statement outside all blocks starts
        self._deciding: list[set[str]] = []  # for each open block, the variables that its heading read
        self._globals: set[str] = set()
        self._cleared: dict[str, Any] = {}
        self._steps = 0
        self._loops = 0
        self._in_function = False
        with np.errstate(all="ignore"):
            try:
                self._run()
            except ScriptError as error:
                self.failure = f"{label}, line {self.line(self.at)}: {error}."
        if self.failure and not partial:
            raise InputError(self.failure)
        self.variables = self.variables or self._cleared  # a script may tidy up when its work is done
        self._find_case()

    def line(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def fields(self) -> dict[str, Any]:
        """The fields of the case. Some may be `Unknown`."""
        names = (name for name in self.variables if name.startswith(self.prefix))
        return {name.removeprefix(self.prefix): self.variables[name] for name in names}

    def literal(self, field: str) -> Literal | None:
        """The rows of a table as they were typed, unless statements added or removed some."""
        return self.literals.get(self.prefix + field)

    def _find_case(self) -> None:
        """A script need not call its case mpc."""
        prefixes = [name.removesuffix("baseMVA") for name in self.variables if name.endswith("baseMVA")]
        whole = [p for p in prefixes if all(p + field in self.variables for field in DATA_FIELDS[:4])]
        if len(whole) == 1 and not self.fields():
            self.prefix = whole[0]

    def _run(self) -> None:
        self.next_statement()
        start = self.at
        if self.take(NAME) == "function":
            outputs = self.take(_HEADER).strip("= \t\r\n[]")
            self.prefix = "" if "," in outputs or " " in outputs else f"{outputs or 'mpc'}."
            self._in_function = True
            self.skip_statement()
        else:
            self.at = start
        word = self._block()
        if word not in ("", "return", "function", *ENDS):
            raise ScriptError(f"{word!r} stands outside the block that it belongs to")
        self.stop = min(self.stop, self.at - len(word))

    def _block(self) -> str:
        """Run statements up to a keyword that ends or leaves the block, and return it."""
        while self.next_statement():
            start = self.at
            self.reached = self.reached if self._deciding else start
            self.reads = set()
            self._steps += bool(self._loops)
            word = self.take(NAME)
            if word == "function":
                if not self._local_function(start):
                    return word
            elif word in BLOCKS:
                if jump := self._compound(word, start):
                    return jump
            elif word in KEYWORDS:
                return word
            else:
                self._simple(word, start)
        return ""

    def _local_function(self, start: int) -> bool:
        """Pass a definition. False if it has no `end`, so that it ends the file's first function."""
        after, effects = self.at, Effects()
        try:
            self.skip_statement()
            self.skip_block(ENDS, effects)
        except ScriptError:
            self.at = after
            return False
        if self._in_function:  # a nested function shares its parent's variables
            self._forget(Effects(effects.assigned, effects.unbounded), "a nested function sets it", start)
        return True

    def _compound(self, word: str, start: int) -> str:
        """Run a block, or else pass over it. Returns the keyword, if any, that jumps out of it."""
        heading, depth = self.at, len(self._deciding)
        if depth >= MAX_NESTING:
            raise ScriptError(f"blocks are nested more than {MAX_NESTING} deep")
        before = dict(self.variables), dict(self.literals)
        try:
            if word not in ("if", "for"):
                raise _Undecided(f"{word!r} blocks are not run")
            return self._if() if word == "if" else self._for()
        except _Undecided as undecided:
            del self._deciding[depth:]
            self.variables, self.literals = before
            self.at, effects = heading, Effects()
            if word != "try":
                self.skip_statement(effects, heading=True)
            self.skip_block(ENDS, effects)
            if word in ("for", "parfor", "while"):
                effects.jumps &= {"return"}
            if effects.jumps - {"return"} and self._loops:
                raise
            if effects.jumps:  # whether the rest of the file runs is unknown too
                self._skip_rest(effects)
            self._forget(effects, f"line {self.line(start)}: {undecided}", start)
            self.stop = start if effects.jumps else self.stop
            return "return" if effects.jumps else ""
        finally:
            del self._deciding[depth:]

    def _skip_rest(self, effects: Effects) -> None:
        if len(self._deciding) > 0:
            raise _Undecided("it may return early")
        try:
            self.skip_block(ENDS | {"function"}, effects)
        except ScriptError:
            if self.peek():
                raise

    def _heading(self, *, condition: bool) -> Any:
        try:
            self.reads = set()
            value = matrix(self.expression())
            holds = condition and bool(value.size and values.truth(value).all())
        except _FAILURES as error:
            raise _Undecided(_reason(error)) from None
        self._deciding.append(self.reads)
        return holds if condition else value

    def _if(self) -> str:
        word = "if"
        while word in ("if", "elseif") and not self._heading(condition=True):
            word = self.skip_block(ENDS | {"else", "elseif"})
        if word not in ENDS:
            word = self._block()
        if word in ("return", "break", "continue"):
            return word
        if word not in ENDS:
            self.skip_block(ENDS)
        return ""

    def _for(self) -> str:
        self.skip_space()
        name = self.take(NAME)
        if not (name and self.accept("=")):
            raise _Undecided("the loop's heading cannot be read")
        columns, body = self._heading(condition=False), self.at
        self._store(name, Unknown(f"the loop over {name} never ran"))
        self._loops += 1
        try:
            for k in range(columns.shape[1] if columns.size else 0):
                self._steps += 1
                if self._steps > MAX_LOOP_STEPS or self.work > MAX_WORK / 2:
                    raise _Undecided("the loops run for too long")
                self.at, self.variables[name] = body, columns[:, k : k + 1]
                word = self._block()
                self._steps += (self.at - body) // 200  # passing over text takes time too
                if word == "return":
                    return word
                if word == "break":
                    break
        finally:
            self._loops -= 1
        self.at = body
        self.skip_block(ENDS)
        return ""

    def _simple(self, word: str, start: int) -> None:
        self.skip_space()
        assigns = self.peek() in ("=", "(") and word
        if word == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self.variables |= {name: matrix(number) for name, number in constants.items()}
        elif word in CLEARING and not assigns:
            self._clear(start)
        elif word == "global":
            self._globals.update(self.skip_statement())
        elif word == "error" and not self.is_variable(word) and self.peek() != "=":
            raise self._unsupported(start, "stops the file")
        else:
            reason = "the statement is not supported"
            try:
                if self._assign(word) if assigns else not word and self._unpack():
                    return
            except _FAILURES as error:
                reason = _reason(error)
                if (self._is_needed(word) and self._assigns(word, start)) or self.work > MAX_WORK:
                    raise ScriptError(reason) from None
            self.at, self._axis_ends, effects = start, [], Effects()
            self.skip_statement(effects)
            self._forget(effects, reason, start)

    def _assigns(self, name: str, start: int) -> bool:
        resume, self.at, effects = self.at, start, Effects()
        try:
            self.skip_statement(effects)
        except ScriptError:
            return True
        finally:
            self.at = resume
        return name in effects.assigned

    def _is_needed(self, name: str) -> bool:
        return name == self.prefix[:-1] or name in (self.prefix + field for field in DATA_FIELDS)

    def _unsupported(self, start: int, effect: str) -> ScriptError:
        self.at = start
        statement = self.text[start : start + 60].partition("\n")[0].strip()
        return ScriptError(f"the statement {statement!r} {effect}")

    def _forget(self, effects: Effects, reason: str, start: int) -> None:
        """Mark as unknown whatever statements that were not run could have set."""
        if effects.unbounded is not None:
            raise self._unsupported(effects.unbounded, "is not supported, and it may change the data")
        shared = [name for name in self.variables if effects.calls and name.split(".")[0] in self._globals]
        for name, at in (dict.fromkeys(shared, start) | effects.assigned).items():
            if self._is_needed(name):
                why = reason if name in effects.assigned else f"{name} is global"
                raise self._unsupported(at, f"may change {name}, and cannot be run ({why})")
            old = self.variables.get(name)
            unknown = Unknown(f"{name} could not be evaluated ({reason[:200]})")
            unknown.before, unknown.at = (old.before, old.at) if isinstance(old, Unknown) else (old, at)
            if old is None and _TYPED_TABLE.match(self.text, at):
                self.typed[name] = None
            self._store(name, unknown)

    def _clear(self, start: int) -> None:
        begin = self.at
        self.skip_statement()
        patterns = re.split(r"[%#]", self.text[begin : self.at])[0].split()
        if patterns in ([], ["all"], ["-all"], ["variables"]):
            patterns = ["*"]
        if not all(re.fullmatch(r"[\w*]+", pattern) for pattern in patterns):
            if self.variables:
                raise self._unsupported(start, "is not supported, and it may change the data")
            return
        self._cleared = self.variables or self._cleared
        self.variables = {
            name: value
            for name, value in self.variables.items()
            if not any(fnmatchcase(name.split(".")[0], pattern) for pattern in patterns)
        }

    def _unpack(self) -> bool:
        match = _UNPACKING.match(self.text, self.at)
        if match is None:
            return False
        names = re.findall(r"\w+|~", re.sub(r"\.\.\.[^\n]*", " ", match[1]))
        self.at = match.end()
        if match[2]:
            numbers = list(INDEX_FUNCTIONS.get(match[2].removesuffix("()"), {}).values())
            self.variables |= zip(names, map(matrix, numbers), strict=False)
            return bool(numbers)
        sides = matrix(self._right_side()).ravel()
        if len(names) != 2:
            return False
        for name, side in zip(names, sides, strict=True):
            self._store(name, matrix(side))
        return True

    def _right_side(self) -> Any:
        value = self.expression()
        end = self.at
        self.skip_space()
        if self.peek() not in ("", ";", ",", "\n"):
            if self.take(NAME) not in KEYWORDS:
                self.at = end
                raise self.unexpected()
            self.at = end
        return value

    def _assign(self, name: str) -> bool:
        old, indices = self.variables.get(name, np.zeros((0, 0))), None
        if self.accept("("):
            parents = (name[: dot.start()] for dot in re.finditer(r"\.", name))
            if name not in self.variables and any(parent in self.variables for parent in parents):
                raise ScriptError(f"the rest of {name} is not known")
            if isinstance(old, Unknown):
                raise ScriptError(str(old))
            self.reads.add(name)
            indices = self.arguments(matrix(old))
        if not self.accept("=") or self.peek() == "=":
            raise self.unexpected()
        if indices is None and name == self.prefix[:-1] and self.take(_EMPTY_STRUCT):
            self._store(name, None)
            del self.variables[name]
            return True
        self.skip_space()
        right = self.at
        value = self._right_side()
        if indices is not None and re.fullmatch(r"\[\s*\]\s*", self.text[right : self.at]):
            value = values.delete(old, indices)
        elif indices is not None:
            value = self.spend(values.assign(old, indices, value, fresh=name not in self.variables))
        if value is self.last_literal[0]:
            self.literals[name] = self.last_literal[1]
        elif indices is None or len(value) != len(old):
            self.literals.pop(name, None)
        numbers = _TYPED.match(self.text, right) and (not self.reads or value is self.last_literal[0])
        if numbers and indices is None and not self._loops:
            self.typed[name] = value
        self._store(name, value)
        return True

    def _store(self, name: str, value: Any) -> None:
        if name not in self.variables or isinstance(self.variables[name], Unknown):
            self.work += 10 * len(self.variables)
            for field in [known for known in self.variables if known.startswith(f"{name}.")]:
                del self.variables[field]
        reads = self.reads.union(*self._deciding)
        self.inputs[name] = reads.union(*(self.inputs.get(read, ()) for read in reads)) - {name}
        self.variables[name] = value


class _Undecided(Exception):
    """Which statements of a block run, or how often, cannot be told."""


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ScriptError) else "the sizes do not agree"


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
