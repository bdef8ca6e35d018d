"""Text whose columns are set apart by spaces: where each cell stands."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

from radialis.errors import InputError

Span = tuple[int, int]  # of a cell in its line; empty for an empty cell

LINE_END = re.compile(r"\r\n|\r|\n")
_TOKEN = re.compile(r'"[^"]*"(?!\S)|(?:[^\s;\x1a]|[\xa0\u202f])+')
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,:/+\-eETZ]*")
_GROUPED = re.compile(r"[-+]?\d{1,3}(?: \d{3})+(?:[.,]\d+)?")
_DECIMAL_COMMA = re.compile(r"(?<!\S)[-+−]?[\d.]+,\d+(?:[eE][-+]?\d+)?(?!\S)")
_RULE = re.compile(r"[\s#%!]*[-=_*]{3}[-=_*+\s]*")
_COMMENT = re.compile(r"\s*(?:[#%!]+|//)")
_UNIT = re.compile(r"(?i)[km]?(?:w|va|var|v|ohms?|ω)(?:/\w+)?|p\.?u\.?|km|%|in")
_NOUN = re.compile(r"(?i)bus|node|end|no\.?|number|id")
_WIDE_GAP = re.compile(r"\S(\s\s|\t)\s*\S")
_SEPARATOR = re.compile(r"[,;|]")


def is_aligned(sample: str) -> bool:
    """Whether spaces, or runs of tabs, are what separates most rows of numbers."""
    lines = [line.strip().removesuffix(";") for line in _plain(LINE_END.split(sample, 200)[:200])]
    rows = [line for line in lines if re.search(r"\d", line)]
    spaced = 0
    for line in rows:
        if not _SEPARATOR.search(_DECIMAL_COMMA.sub("0", line)):
            cells = [cell.strip() for cell in line.split("\t") if not _GROUPED.fullmatch(cell.strip())]
            if "\t" in line:
                spaced += any(re.fullmatch(r"[-+\d.,eE]+( +[-+\d.,eE]+)+", cell) for cell in cells)
            else:
                spaced += any(" " in cell and any(map(_NUMBER.fullmatch, cell.split())) for cell in cells)
    tabbed = [line.split("\t") for line in lines if "\t" in line]
    padded = len({len(row) for row in tabbed}) > 1 and len({sum(map(bool, row)) for row in tabbed}) == 1
    return 2 * spaced > len(rows) or (padded and 2 * len(tabbed) > len(rows))


def cell_spans(lines: list[str], label: str) -> list[list[Span]]:
    """The cells of each line. Titles are one cell, and rules of dashes none."""
    lines = _plain(lines)
    spans = [[] if _RULE.fullmatch(line) else _tokens(line) for line in lines]
    for header, rows in list(_blocks(lines, spans)):
        width = Counter(len(spans[k]) for k in rows).most_common(1)[0][0]
        if any(len(spans[k]) != len(spans[header]) for k in rows):
            wide = {k: _phrases(lines[k], spans[k]) for k in (header, *rows)}
            if max(len(wide[k]) for k in rows) == len(wide[header]) > 1:
                for k, cells in wide.items():
                    spans[k] = cells
            elif len(spans[header]) < width:
                for k in rows:
                    spans[k] = _joined(spans[k], [False, *_clock_after_date(lines[k], spans[k])])
        width = max(len(spans[k]) for k in rows)
        columns = _extents(lines, spans, [k for k in rows if len(spans[k]) == width])
        spans[header] = _header(lines[header], spans[header], width, columns)
        if len(spans[header]) > width:
            width, columns = len(spans[header]), _extents(lines, spans, [header])
        elif len(spans[header]) == width:
            columns = _extents(lines, spans, [header, *(k for k in rows if len(spans[k]) == width)]) or columns
        for k in rows:
            if len(spans[k]) < min(width, len(spans[header])):
                spans[k] = _short_row(lines[k], spans[k], columns, f"{label}, line {k + 1}")
    return spans


def _plain(lines: list[str]) -> list[str]:
    """Text copied from a page is padded with no-break spaces. A single one among plain spaces binds."""
    padding = re.compile(r"\xa0(?=\s)|(?<=\s)\xa0" if any(" " in line for line in lines) else r"\xa0")
    lines = [padding.sub(" ", line) for line in lines]
    for k, line in enumerate(lines):
        if "\xa0" in line or "\u202f" in line:  # in a header with too few cells, they must separate
            below = (_TOKEN.findall(other) for other in lines[k + 1 : k + 5])
            width = next((len(cells) for cells in below if any(map(_NUMBER.fullmatch, cells))), 0)
            cells = _TOKEN.findall(line)
            if len(cells) < width and not any(map(_NUMBER.fullmatch, cells)):
                lines[k] = re.sub("[\xa0\u202f]", " ", line)
    return lines


def _tokens(line: str) -> list[Span]:
    """Words, with what plainly belongs to the word before: AM or PM, or a unit in brackets."""
    spans = [token.span() for token in _TOKEN.finditer(line)]
    if re.search(r"[(\[]|[AaPp][Mm]\b", line):
        words = [line[start:end] for start, end in spans]
        joins, depth = [False], 0
        for before, word in itertools.pairwise(words):
            depth += sum(map(before.count, "([")) - sum(map(before.count, ")]"))
            unit = word[0] in "([" and before[-1] not in ")]-"
            joins.append(depth > 0 or unit or (word.lower() in ("am", "pm") and before[-1].isdigit()))
        spans = _joined(spans, joins)
    return spans


def _joined(spans: list[Span], joins: list[bool]) -> list[Span]:
    cells: list[Span] = []
    for (start, end), join in zip(spans, joins, strict=False):
        cells.append((cells.pop()[0] if join and cells else start, end))
    return cells


def _phrases(line: str, spans: list[Span]) -> list[Span]:
    """Join words that one space separates, unless both are numbers."""
    numeric = [bool(re.fullmatch(r"[-+\d.,eE]+", line[start:end])) for start, end in spans]
    near = (line[a[1] : b[0]] == " " for a, b in itertools.pairwise(spans))
    return _joined(spans, [False, *(n and not (numeric[k] and numeric[k + 1]) for k, n in enumerate(near))])


def _clock_after_date(line: str, spans: list[Span]) -> list[bool]:
    return [bool(re.match(r"\d+[-./]\d+[-./]\d+ +\d+:\d", line[start:])) for start, _ in spans]


def _blocks(lines: list[str], spans: list[list[Span]]) -> Iterator[tuple[int, list[int]]]:
    """Each header with the rows of numbers below it. Makes titles one cell on the way."""
    header, rows, texts = None, list[int](), list[int]()
    for k, line in enumerate([*lines, ""]):
        cells = spans[k] if k < len(lines) else []
        numbers = sum(bool(_NUMBER.fullmatch(line, *span)) for span in cells)
        named = numbers > 1 and (header is not None or bool(_NUMBER.fullmatch(line, *cells[-1])))
        is_row = named or 2 * numbers >= len(cells)
        if cells and (not is_row or _COMMENT.match(line)):
            if mark := _COMMENT.match(line):
                spans[k] = [(max(start, mark.end()), end) for start, end in cells if end > mark.end()]
            texts += [k] if spans[k] else []
        elif cells or k == len(lines):
            wide = [t for t in texts if cells and len(spans[t]) >= max(len(cells) - 1, 2)]
            units = [t for t in texts[1:] if _is_units(lines[t], spans[t])]
            wide = [t for t in wide if t not in units]
            if header is not None and _WIDE_GAP.search(lines[header]):
                wide = [t for t in wide if _WIDE_GAP.search(lines[t])]
            if wide:
                if header is not None and rows:
                    yield header, rows
                header, rows = wide[-1], []
            for t in texts:
                if t in units and header is not None and t > header:
                    rows.append(t)
                elif t != header and not (_WIDE_GAP.search(lines[t]) or re.search(r"\d", lines[t])):
                    spans[t] = [(spans[t][0][0], spans[t][-1][1])]
            texts = []
            rows += [k] if cells else []
    if header is not None and rows:
        yield header, rows


def _is_units(line: str, spans: list[Span]) -> bool:
    words = [line[start:end] for start, end in spans]
    return all(word[0] in "([-" or _UNIT.fullmatch(word) for word in words)


def _extents(lines: list[str], spans: list[list[Span]], rows: list[int]) -> list[Span]:
    """Where each column stands on screen, or nothing if the rows do not line up."""
    shown = ([_on_screen(lines[k], span) for span in spans[k]] for k in rows[:1000])
    columns = [(min(s for s, _ in cells), max(e for _, e in cells)) for cells in zip(*shown, strict=True)]
    return columns if all(a[1] <= b[0] for a, b in itertools.pairwise(columns)) else []


def _on_screen(line: str, span: Span) -> Span:
    return (len(line[: span[0]].expandtabs()), len(line[: span[1]].expandtabs())) if "\t" in line else span


def _under(line: str, span: Span, columns: list[Span]) -> list[int]:
    start, end = _on_screen(line, span)
    return [k for k, column in enumerate(columns) if start < column[1] and column[0] < end]


def _header(line: str, spans: list[Span], width: int, columns: list[Span]) -> list[Span]:
    """Join a header's words until there is one cell for each column."""
    if len(spans) <= width:
        return spans
    words = [line[start:end] for start, end in spans]
    units = [bool(_UNIT.fullmatch(w)) or words[k - 1] == "in" for k, w in enumerate(words)]
    nouns = [unit or bool(_NOUN.fullmatch(word)) for unit, word in zip(units, words, strict=True)]
    phrases = _phrases(line, spans)
    for cells in (phrases, _joined(spans, units), _joined(spans, nouns)):
        if len(cells) == width:
            return cells
    if columns and len(phrases) < width:
        shown = (_on_screen(line, span) for span in spans)
        nearest = [min(range(width), key=lambda k: abs(sum(columns[k]) - sum(span))) for span in shown]
        if len(set(nearest)) == width:
            return _joined(spans, [k > 0 and at == nearest[k - 1] for k, at in enumerate(nearest)])
    return phrases if len(phrases) > width else _joined(spans, units)


def _short_row(line: str, spans: list[Span], columns: list[Span], place: str) -> list[Span]:
    """Put each cell under its column, since an empty cell leaves no mark."""
    found = [_under(line, span, columns) for span in spans]
    if all(len(under) == 1 for under in found) and len({under[0] for under in found}) == len(spans):
        cells: list[Span] = []
        for (column,), span in zip(found, spans, strict=True):
            cells += [_room(line, cells, columns[k], span[0]) for k in range(len(cells), column)]
            cells.append(span)
        return cells
    gaps = {line[a[1] : b[0]] for a, b in itertools.pairwise(spans)}
    if len(gaps) > 1 and not re.match(r"(?i)\s*(total|sum)", line):
        raise InputError(
            f"{place} has only {len(spans)} cells, and they do not line up with the columns: "
            f"{line.strip()[:80]!r}. Write - in each empty cell, or separate the cells with commas."
        )
    return spans


def _room(line: str, before: list[Span], column: Span, limit: int) -> Span:
    at = next(
        (k for k in range(before[-1][1] if before else 0, limit) if _on_screen(line, (k, k))[0] >= column[0]),
        limit,
    )
    return at, at
