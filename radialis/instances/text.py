"""Reading a user's file: the limit on its size, and its text encoding."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from radialis.errors import InputError

MAX_FILE_MB = 200

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


class Text(NamedTuple):
    """A decoded file, with what it takes to save it the same way."""

    content: str
    encoding: str
    mark: bytes = b""
    warnings: tuple[str, ...] = ()

    def encode(self, content: str) -> bytes:
        return self.mark + content.encode(self.encoding)


def option(name: str) -> str:
    """Name an option of `load` for both kinds of user."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def split_list(text: str, mark: str = ",", *, keep_empty: bool = False, unquote: bool = True) -> list[str]:
    """The items of an option. One with a `mark` in it is in quotes, or has a backslash before the mark."""
    quoted = r"""(?:^|(?<=[,;:=]))\s*(?:"((?:[^"]|"")*)"|'([^']*)')\s*(?=$|[,;:=])"""
    items = [""]
    for part in re.finditer(rf"{quoted}|\\({mark})|.", text, re.S):
        if part[0] == mark:
            items.append("")
        elif unquote and part.lastindex:
            items[-1] += part[part.lastindex].replace('""', '"')
        else:
            items[-1] += part[0]
    return [item.strip() for item in items if keep_empty or item.strip()]


def rejoined(items: Iterable[Any], names: Iterable[object]) -> list[Any]:
    """Put together again the unknown items that are the parts of a name with commas in it."""
    items, known = list(items), {str(name) for name in names}
    whole = {tuple(part.strip() for part in name.split(",")): name for name in known if "," in name}
    for size in sorted({len(parts) for parts in whole}, reverse=True):
        for k in range(len(items)):
            parts = tuple(map(str, items[k : k + size]))
            if parts in whole and not known.issuperset(parts):
                items[k : k + size] = [whole[parts]]
    return items


def check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_MB * 1e6:
        raise InputError(f"{path} holds {size / 1e6:.0f} MB; the limit is {MAX_FILE_MB} MB.")


def read_bytes(path: Path) -> bytes:
    """The content of a regular, non-empty file within the size limit."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot read {path}: it is not a regular file.")
        check_size(path, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    if not data.strip():
        raise InputError(f"{path} is empty.")
    return data


def read_text(path: Path, encoding: str | None = None) -> Text:
    """Decode a file by its byte-order mark, else by `encoding`, else as UTF-16, UTF-8 or Windows-1252."""
    data = read_bytes(path)
    mark, codec = next(((m, name) for m, name in _MARKS if data.startswith(m)), (b"", encoding))
    data = data[len(mark) :]
    if codec is None:
        text = _unmarked(data, path)
    else:
        try:
            text = Text(data.decode(codec), codec, mark)
        except LookupError:
            raise InputError(f"Unknown encoding {codec!r} in {option('encoding')}.") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{path}, line {line}: the text is not {codec}. Check {option('encoding')}."
            ) from None
    if "\0" in text.content:
        raise InputError(f"{path} is not a text file.")
    return text


def _unmarked(data: bytes, path: Path) -> Text:
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    wide = max(even, odd) > min(len(data), 4096) / 8
    unicode = ("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8"
    try:
        return Text(data.decode(unicode), unicode)
    except UnicodeDecodeError:
        note = (
            f"{path.name} is not UTF-8, so it was read as Western European text. "
            f"If names look wrong, give its code page with {option('encoding')}."
        )
    try:
        return Text(data.decode("cp1252"), "cp1252", warnings=(note,))
    except UnicodeDecodeError:
        return Text(data.decode("latin-1"), "latin-1", warnings=(note,))
