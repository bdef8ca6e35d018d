"""Passing over MATLAB statements without running them, and telling what they could have changed."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from radialis.instances.matpower.expressions import NAME, Expressions
from radialis.instances.matpower.values import ScriptError

BLOCKS = {"if", "for", "parfor", "while", "switch", "try", "function"}
ENDS = {"end", "end_try_catch", *(f"end{word}" for word in BLOCKS - {"try"})}
_PARTS = {"else", "elseif", "case", "otherwise", "catch"}
KEYWORDS = BLOCKS | ENDS | _PARTS | {"return", "break", "continue"}
CLEARING = {"clear", "clearvars"}

# A function cannot change its caller's variables, but these can, or they stop or redirect the run.
_EVALUATING = {"eval", "evalc", "evalin", "assignin"}
_UNSAFE = {"load", "run", "source", "feval", "builtin", "system", "keyboard", "do", "unwind_protect"} | CLEARING
# A lone name may be another script, which shares the variables. These are known not to be.
_COMMANDS = {
    *("clc", "clf", "cla", "close", "figure", "hold", "grid", "box", "axis", "axes", "legend", "colorbar"),
    *("drawnow", "shg", "pause", "beep", "tic", "toc", "format", "warning", "diary", "echo", "more"),
    *("save", "who", "whos", "error", "define_constants", "disp", "display", "fprintf", "printf"),
}
_COMMAND = re.compile(r"\w++[^\S\n]++(?!end\b|else)[A-Za-z]")  # as in `save case`, whose words are only text
_PIECE = re.compile(
    rf"""(?<![\w)\]}}.'])'(?:[^'\n]|'')*+'|"[^"\n]*"|\.?{NAME.pattern}|\w+|[=~!<>]=|\+\+|--|.""", re.S
)


@dataclass
class Effects:
    """What some statements could do."""

    assigned: dict[str, int] = field(default_factory=dict)  # each variable, and where it is first set
    unbounded: int | None = None  # where a statement stands that could change anything
    jumps: set[str] = field(default_factory=set)  # return, and a break or continue of an outer loop
    calls: bool = False


class Skipping(Expressions):
    def next_statement(self) -> bool:
        while self.accept(";") or self.accept("\n") or self.accept(","):
            pass
        return self.at < len(self.text)

    def is_variable(self, name: str) -> bool:
        return name in self.variables or any(known.startswith(f"{name}.") for known in self.variables)

    def skip_block(self, until: set[str], effects: Effects | None = None) -> str:
        """Pass statements up to and including one of the keywords `until`, and return it."""
        effects, inside = effects or Effects(), list[str]()
        while self.next_statement():
            start = self.at
            word = self.take(NAME)
            if not inside and word in until:
                return word
            if word in BLOCKS:
                inside.append(word)
            elif word in ENDS and inside:
                inside.pop()
            elif word == "return" or (word in ("break", "continue") and not {"for", "while"} & set(inside)):
                effects.jumps.add(word)
            if word not in KEYWORDS:
                self.at = start
                self.skip_statement(effects)
            elif word in (BLOCKS - {"try"}) | {"elseif", "case", "catch"}:
                self.skip_statement(effects, heading=True)
        raise ScriptError("the file ends inside a block; it may be truncated")

    def skip_statement(self, effects: Effects | None = None, *, heading: bool = False) -> list[str]:
        """Pass one statement, or the `heading` after a keyword, and return its pieces."""
        effects, depth, pieces, targets = effects or Effects(), 0, list[str](), list[str]()
        self.skip_space()
        start, assigns = self.at, False
        words = not heading and _COMMAND.match(self.text, start)
        while self.peek() and (depth > 0 or self.peek() not in ";,\n"):
            piece = self.take(_PIECE)
            ends = piece in KEYWORDS and (pieces or heading) and not words
            if depth == 0 and (ends or (heading and pieces and _starts_anew(pieces[-1], piece))):
                self.at -= len(piece)
                break
            if depth == 0 and piece == "[":
                targets = []
            elif NAME.fullmatch(piece) and depth == 0:
                targets = [piece]
            elif NAME.fullmatch(piece) and depth == 1 and (pieces[0] == "[" or not targets):
                targets.append(piece)
            elif piece in ("=", "++", "--"):
                assigns = True
                for name in targets if depth == 0 else filter(NAME.fullmatch, pieces[-1:]):
                    effects.assigned.setdefault(name, start)
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            pieces.append(piece)
            self.skip_space()
        if depth > 0:
            self.at = start
            raise ScriptError("the file ends before a closing bracket; it may be truncated")
        effects.calls |= any(NAME.fullmatch(p) and p not in self.variables for p in pieces)
        unsafe = not (assigns or heading) and not self._is_harmless(pieces, effects)
        if effects.unbounded is None and (unsafe or _EVALUATING & set(pieces) or _steps(pieces)):
            effects.unbounded = start
        return pieces

    def _is_harmless(self, pieces: list[str], effects: Effects) -> bool:
        """Whether a statement that assigns nothing only shows a value or calls a function."""
        if not pieces or pieces[0] in effects.assigned or self.is_variable(pieces[0]):
            return True
        if pieces[0] in _UNSAFE or not (NAME.fullmatch(pieces[0]) or pieces[0] in "[("):
            return False
        return pieces[0] in _COMMANDS or pieces[1:] not in ([], ["(", ")"])


def _starts_anew(last: str, piece: str) -> bool:
    """A statement may follow a heading with no separator, as in `if (a) b = 1`."""
    return (last[-1].isalnum() or last[-1] in "_)]}'\"") and (piece == "[" or piece[0].isalpha())


def _steps(pieces: list[str]) -> bool:
    """Octave's `++x` changes x, and MATLAB's does not."""
    return any(a in ("++", "--") and NAME.fullmatch(b) for a, b in pairwise(pieces))
