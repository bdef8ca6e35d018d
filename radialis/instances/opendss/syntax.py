"""The words of an OpenDSS script, and the files that it names."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from radialis.errors import InputError

_QUOTES = ('""', "''", "()", "[]", "{}")
_TOKEN = re.compile(
    r"""[ \t]*(?:("[^"]*|'[^']*|\([^)]*|\[[^\]]*|\{[^}]*).?|((?:[^ \t,=!/]|/(?!/))*))[ \t]*(!|//|[,=]|)"""
)
_PLAIN = re.compile(r"""(?!["'(\[{])(?:[^ \t,=!/]|/(?!/))+""")


class Word(NamedTuple):
    name: str  # in lower case; empty for a value given by position
    value: str
    is_quoted: bool = False  # a quoted number is an expression

    def __str__(self) -> str:
        """Text that OpenDSS reads as this one word and no more."""
        value = self.value if not self.is_quoted and _PLAIN.fullmatch(self.value) else quoted(self.value)
        return f"{self.name}={value}" if self.name else value


def quoted(value: str) -> str:
    for pair in _QUOTES:
        if pair[1] not in value:
            return pair[0] + value + pair[1]
    raise InputError(f"OpenDSS has no way to quote {value}.")


def words_of(line: str) -> list[Word]:
    """As in OpenDSS, a comment or an empty value ends the line."""
    words, name = [], None
    for text, plain, mark in _TOKEN.findall(line):
        value = text[1:] if text else plain
        if mark == "=" and name is None:
            name = value.lower()
            continue
        if not value:
            break
        words.append(Word(name or "", value, bool(text)))
        name = None
        if mark in ("!", "//"):
            break
    return words


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside block comments."""
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = line.strip().strip("\x1a\ufeff")
        in_comment = in_comment or line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif line:
            yield number, line


def spelled_out(word: str, names: Sequence[str]) -> str | None:
    """The name itself, or else the first that it abbreviates."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def locate(folder: Path, name: str) -> Path | None:
    """Find a path as Windows would: with either slash, and in any letter case."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        if not os.path.exists(path / part):
            try:
                matches = sorted(entry for entry in os.listdir(path) if entry.lower() == part.lower())
            except OSError:
                return None
            if len(matches) > 1:
                raise InputError(f"{name} could be {' or '.join(matches)}. Give its exact letter case.")
            if not matches:
                return None
            part = matches[0]
        path = path / part
    return Path(os.path.abspath(path))
