"""Feeding a user's script to OpenDSS, with only what defines the circuit.

No line passes as it was written. Each command is put together again from names in full and quoted values, so
the engine runs what was checked here.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from radialis.errors import InputError, some
from radialis.instances.opendss.engine import Engine
from radialis.instances.opendss.syntax import Word, lines_of, locate, spelled_out, words_of
from radialis.instances.text import read_text

_COMMANDS = re.compile(
    "enable|disable|open|close|clear|clearall|calcvoltagebases|setkvbase|buildy|init|makebuslist|reprocessbuses"
    "|allocateloads|setloadandgenkv|setbusxy|interpolate|remove|reduce|next|updatestorage|reset"
)
_SOLVING = re.compile("solve|_initsnap|_solve(nocontrol|direct|pflow)|_samplecontrols|_docontrolactions")
_NOT_FOLLOWED = re.compile(
    "makeposseq|reconductor|rephase|distribute|estimate|capacity|obfuscate|doscmd|newactor|clone"
)
_OPTIONS = re.compile(
    "hour|sec|time|year|h|stepsize|number|(|base|defaultbase)frequency|tolerance|(max|min|numalloc)iterations"
    "|maxcontroliter|controlmode|algorithm|loadmodel|(load|gen)mult|(norm|emerg)v(min|max)pu|%growth|%normal"
    "|voltagebases|default(daily|yearly)|(allocation|c)factors|cktmodel|price(signal|curve)|loadshapeclass"
    "|earthmodel|neglectloady|longlinecorrection|allowduplicates|zonelock|keeplist|keepload|reduceoption|zmag"
)
_MODES = ("snapshot", "daily", "yearly", "dutycycle", "time")  # the others are no power flows, or write files
_LIBRARIES = re.compile("(user|shaft)model|.*dll")
_DROPPED = re.compile(".*trace|(user|shaft|dyna)data|memorymapping")
_SWITCH_CONTROLS = ("swtcontrol", "relay", "recloser", "fuse")
_ACTIONS = {"loadshape": ("normalize",), "energymeter": ("allocate", "reduce")}
_VARIABLE = re.compile(r"(?<![^\s,=|(\[{\"'])@[^\s,=|.^)\]}\"']+")
_MAX_DEPTH, _MAX_FILES = 50, 100_000


class Script:
    """Runs a master file, and keeps what it takes to run it again."""

    def __init__(self, engine: Engine, master: Path, encoding: str | None) -> None:
        self._engine, self._encoding = engine, encoding
        self._folder = master.parent
        self._open: list[Path] = []
        self._variables: dict[str, Word] = {}
        self._kind = self._name = self._place = ""  # the active object, and the line being read
        self._skipped: list[str] = []
        self._miscased: list[str] = []
        self.commands: list[str] = []  # as the engine got them
        self.paths: list[Path] = []
        self.warnings: list[str] = []
        self.spellings: dict[str, str] = {}  # of names that are not ASCII, byte for byte
        self.in_other_mode = False
        self._follow(master)
        if self._miscased:
            self.warnings.append(
                f"These files were found in another letter case, as OpenDSS does only on Windows: "
                f"{some(dict.fromkeys(self._miscased))}."
            )
        if self._skipped:
            self.warnings.append(f"Not run, though the circuit may depend on it: {some(self._skipped)}.")

    def _follow(self, path: Path) -> None:
        self.paths.append(path)
        if self._open and path.stat().st_size < 64 and not path.read_bytes().strip():
            return
        text = read_text(path, self._encoding)
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in lines_of(text.content):
            self._place, count = f"{path}, line {number}", len(self.commands)
            try:
                words = words_of(line)
                nested = self._command([*map(self._expanded, words)] if "@" in line else words)
            except InputError as error:
                raise InputError(f"{self._place}: {error}") from None
            if not all(command.isascii() for command in self.commands[count:]):
                self.warnings += text.warnings
                name, codec = f"{self._kind}.{self._name}", "utf-8" if text.mark else text.encoding
                raw = name.encode(codec, "replace").decode(errors="surrogateescape")
                self.spellings.setdefault(name.lower(), raw)
            if nested:
                folder = self._folder
                self._follow(nested[0])
                self._folder = nested[0].parent if nested[1] == "compile" else folder
        self._open.pop()

    def _expanded(self, word: Word) -> Word:
        if known := self._variables.get(word.value.lower()):
            return known._replace(name=word.name)

        def value(match: re.Match[str]) -> str:
            return self._variables.get(match[0].lower(), Word("", match[0])).value

        return Word(_VARIABLE.sub(value, word.name).lower(), _VARIABLE.sub(value, word.value), word.is_quoted)

    def _command(self, words: list[Word]) -> tuple[Path, str] | None:
        """Run one line, or return the script that it calls for."""
        if not words:
            return None
        first, *rest = words
        if first.name:  # Load.a.kw=5
            target, _, name = first.name.rpartition(".")
            if target:
                self._select(target)
            self._edit("edit", [first._replace(name=name), *rest])
            return None
        verb = spelled_out(first.value, self._engine.commands)
        if verb is None:
            raise InputError(f"OpenDSS has no command {first.value[:40]!r}.")
        if not rest and verb in ("new", "edit", "batchedit", "select", "redirect", "compile", "cd"):
            raise InputError(f"{verb.capitalize()} needs a name.")
        if verb in ("redirect", "compile"):
            return self._script(rest[0].value), verb
        if verb in ("new", "edit", "batchedit"):
            self._select(rest[0].value)
            self._edit(verb, rest[1:])
        elif verb in ("more", "m", "~"):
            self._edit("edit", rest)
        elif verb == "select":
            self._select(rest[0].value)
        elif verb == "var":
            self._variables.update((word.name, word) for word in rest if word.name)
        elif verb == "cd":
            self._change_folder(rest[0].value)
        elif verb in ("buscoords", "latlongcoords"):
            self._coordinates(verb, rest)
        elif verb == "set" or _SOLVING.fullmatch(verb):
            if options := list(self._options(rest)):
                self._run("set", *options)
            if verb != "set" and not self.in_other_mode:
                self._run(verb)
        elif _COMMANDS.fullmatch(verb):
            if verb in ("open", "close") and rest:
                self._select(rest[0].value)
            self.in_other_mode &= not verb.startswith("clear")
            self._run(verb, *(word._replace(name=word.name * word.name.isalnum()) for word in rest))
        elif _NOT_FOLLOWED.fullmatch(verb):
            self._skip(verb)
        return None

    def _run(self, verb: str, *words: Word) -> None:
        command = " ".join([verb, *map(str, words)])
        self._engine.announce(self._place)
        self._engine.define(command)
        self.commands.append(command)

    def _skip(self, what: str) -> None:
        self._skipped.append(f"{what} ({self._place})")

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        self._kind, self._name = (kind.lower(), name) if dot else (self._kind, target)
        if self._kind != "circuit" and self._kind not in self._engine.classes:
            raise InputError(f"OpenDSS has no class of element for {target!r}.")

    def _edit(self, verb: str, words: list[Word]) -> None:
        if not self._kind:
            raise InputError("There is no element to continue.")
        target = Word("", f"{self._kind}.{self._name}")
        if self._kind == "circuit":
            self._kind, self._name = "vsource", "source"
        names, kept = self._engine.properties(self._kind), []
        for word in _named(words, names, f"property of {target.value}"):
            if _LIBRARIES.fullmatch(word.name):
                self._skip(f"{word.name} of {target.value}")
            elif word.name == "action" and self._kind not in _SWITCH_CONTROLS:
                if action := spelled_out(word.value[0], _ACTIONS.get(self._kind, ())):
                    kept.append(Word("action", action))
            elif word.name.endswith("file"):
                kept.append(Word(word.name, str(self._file(word.value))))
            elif "=" in word.value:
                kept.append(self._array_from_file(word))
            else:
                kept.append(word)
        self._run(verb, target, *(word for word in kept if not _DROPPED.fullmatch(word.name)))

    def _array_from_file(self, word: Word) -> Word:
        """Such as `mult=(file=day.csv col=2)`."""
        parts = words_of(word.value)
        if not parts or not parts[0].name or not spelled_out(parts[0].name, ("file", "sngfile", "dblfile")):
            return word
        parts[0] = Word(parts[0].name, str(self._file(parts[0].value)))
        return Word(word.name, " ".join(map(str, parts)), True)

    def _options(self, words: list[Word]) -> Iterator[Word]:
        for word in _named(words, self._engine.options, "option"):
            if word.name == "mode":
                mode = "snapshot" if word.value.lower() == "direct" else spelled_out(word.value[:2], _MODES)
                self.in_other_mode = mode is None
                if mode:
                    yield Word("mode", mode)
                else:
                    self._skip(f"mode={word.value}")
            elif word.name == "datapath":
                self._change_folder(word.value)
            elif word.name in ("object", "element"):
                self._select(word.value)
            elif word.name in ("class", "type"):
                self._select(f"{word.value}.")
            elif _OPTIONS.fullmatch(word.name):
                yield self._array_from_file(word)

    def _change_folder(self, name: str) -> None:
        """A folder on someone else's computer is passed over."""
        folder = locate(self._folder, name)
        if folder and folder.is_dir():
            self._folder = folder

    def _file(self, name: str, suffix: str = "") -> Path:
        path = locate(self._folder, name) or locate(self._folder, name + suffix)
        if path is None or not path.is_file():
            raise InputError(f"There is no file {name} in {self._folder}.")
        if not os.path.exists(self._folder / name.strip().replace("\\", "/")) and not os.path.exists(
            self._folder / (name + suffix)
        ):
            self._miscased.append(name)
        self.paths.append(path)
        return path

    def _script(self, name: str) -> Path:
        path = self._file(name, ".dss")
        if path.resolve() in self._open:
            raise InputError(f"{path.name} redirects to itself, by way of this line.")
        if len(self._open) > _MAX_DEPTH or len(self.paths) > _MAX_FILES:
            raise InputError(f"Redirects go over {_MAX_DEPTH} deep, or to over {_MAX_FILES} files.")
        return path

    def _coordinates(self, verb: str, words: list[Word]) -> None:
        try:
            self._run(verb, Word("", str(self._file(words[0].value if words else ""))))
        except InputError as error:
            self.warnings.append(f"{self._place}: The coordinates are left out. {error}")


def _named(words: list[Word], names: list[str], what: str) -> Iterator[Word]:
    """Give each word its name in full. One without a name has the name after the last."""
    name: str | None = None
    for word in words:
        if word.name:
            name = spelled_out(word.name, names)
        else:
            position = names.index(name) + 1 if name else 0
            name = names[position] if position < len(names) else None
        if name is None:
            raise InputError(f"{word.name or word.value!r} is no {what}.")
        yield word if name == word.name else Word(name, word.value, word.is_quoted)
