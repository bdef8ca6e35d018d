"""A bus or branch table whose columns are known by meaning and converted from their units."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from radialis.errors import InputError, check_choice, some
from radialis.instances.sheets import Cell, Table
from radialis.instances.sheets.table import BLANKS
from radialis.instances.tables import vocabulary
from radialis.instances.tables.blocks import Block
from radialis.instances.tables.mapping import SKIP, ColumnNames, flag_word, folded
from radialis.instances.tables.vocabulary import ALL_UNITS, UNITS, Column, recognise, split_header
from radialis.instances.text import option
from radialis.network import Id, Mask
from radialis.network.model import Floats

_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0)?", re.ASCII)
_TIE_HEADING = re.compile(r"\W*tie([\s-]*(lines?|switch(es)?|branch(es)?)|s)\b.{0,20}", re.I)
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.I)


@dataclass
class Options:
    """What the user says of a table that does not say it itself."""

    decimal: str | None = None
    units: str | Iterable[str] | None = None
    base_kv: float | None = None
    base_mva: float | None = None
    source_bus: Id | Iterable[Id] | None = None
    columns: ColumnNames | None = None
    printed: bool = True  # whether rows may be headings, totals and remarks
    stated_units: list[str] = field(init=False)

    def __post_init__(self) -> None:
        given = self.units.split(",") if isinstance(self.units, str) else list(self.units or ())
        self.stated_units = [split_header(unit)[1] or unit for unit in given]
        for unit in self.stated_units:
            check_choice("unit", unit, sorted(ALL_UNITS))
        self.stated_units += [u[:-1] + "var" for u in self.stated_units if u in UNITS["power"] and u != "pu"]
        for name in ("base_kv", "base_mva"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
                raise InputError(f"{option(name)} must be a positive number, not {value!r}.")


def plain_id(cell: Cell) -> Id:
    """Whole numbers are integers, however a spreadsheet typed them. Anything else is text."""
    match = _INTEGER.fullmatch(str(cell))
    return int(match[1]) if match else str(cell)


class Columns:
    def __init__(self, block: Block, columns: dict[str, Column], options: Options) -> None:
        self.table = table = Table(block.sheet, 0, options.decimal)
        self.block, self.columns, self.options = block, columns, options
        self.notes: list[str] = []
        self.first_tie = len(block.sheet.rows)  # the row of a heading such as "Tie lines"
        self.found: dict[str, tuple[int, str]] = {}
        self.yes: dict[str, str] = {}  # the user's word for yes in a column
        table.headers += [""] * (max(block.given, default=0) + 1 - len(table.headers))
        self._merge_unit_row()
        self._name_columns()
        table.rows = [row for row in table.rows if not (options.printed and self._is_remark(row))]
        table.check_widths()

    def _name_columns(self) -> None:
        """Those that the user named come first, and rule over headers that mean the same."""
        headers, given, ignored = self.table.headers, self.block.given, []
        for position in sorted(range(len(headers)), key=lambda k: k not in given):
            text = headers[position]
            name, word = flag_word(given[position]) if position in given else (text, "")
            if position in given and name.lower() in SKIP:
                continue
            known = recognise(name, self.columns)
            if known is None or (position not in given and self.found.get(known[0], (-1,))[0] in given):
                ignored += [text] if text else []
            elif known[0] in self.found:
                twin = headers[self.found[known[0]][0]]
                raise InputError(
                    f"{self.table.sheet.place(0)}: {twin!r} and {text!r} mean the same. Skip one with "
                    f'{option("columns")}, as in --columns "{self.block.name}: {position + 1}=-".'
                )
            else:
                stated = split_header(text)[1] if self.columns[known[0]].quantity else ""
                self.found[known[0]] = (position, known[1] or (stated if split_header(text)[0] else ""))
                self.yes |= {known[0]: word} if word else {}
        if ignored:
            self.notes.append(
                f"{self.table.sheet.label}: column {some(ignored, 40)} is not known and is ignored. "
                f"If one matters, say what it is with {option('columns')}."
            )

    def _merge_unit_row(self) -> None:
        table = self.table
        below = table.sheet.rows[table.rows[0]] if table.rows else []
        units = [split_header(cell) for cell in below if cell not in BLANKS]
        # Buses may be called A, M or S, so one unit at least must be longer than that.
        if all(unit and not name for name, unit in units) and any(len(unit) > 1 for _, unit in units):
            for k, cell in enumerate(below[: len(table.headers)]):
                table.headers[k] += "" if cell in BLANKS else f" {cell}"
            table.rows.pop(0)

    def _is_remark(self, row: int) -> bool:
        """Rules, headings, totals, footnotes and repeats of the header, as printed tables have them."""
        sheet = self.table.sheet
        cells = [cell for cell in sheet.rows[row] if cell != ""]
        first = str(cells[0])
        if not "".join(map(str, cells)).strip("-–—=_"):
            return True
        if len(cells) == 1 and "r" in self.columns and _TIE_HEADING.fullmatch(first):
            self.first_tie = min(self.first_tie, row)
            return True
        if _TOTAL.fullmatch(first) or first.startswith("# ") or (len(cells) == 1 and len(first.split()) > 2):
            self.notes.append(f"{sheet.place(row)} ({first[:40]!r}) is taken as a remark.")
            return True
        return sheet.rows[row] == sheet.rows[self.table.header]

    def __contains__(self, key: str) -> bool:
        return key in self.found

    def __len__(self) -> int:
        return len(self.table)

    def need(self, key: str, example: str) -> None:
        if key not in self:
            raise InputError(
                f"{self.table.sheet.place(self.table.header)}: a column such as {example!r} is missing. "
                f"The headers are: {some(self.table.headers, 20)}."
            )

    def fault(self, row: int, key: str, reason: str) -> InputError:
        return self.table.fault(row, self.found[key][0], reason)

    def refuse(self, key: str, faulty: Mask, reason: str) -> None:
        if key in self and faulty.any():
            raise self.fault(int(np.argmax(faulty)), key, reason)

    def cells(self, key: str) -> list[Cell]:
        return self.table.cells(self.found[key][0]) if key in self else [""] * len(self)

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(map(str, self.cells(key)))

    def ids(self, key: str, *, unique: bool = False) -> list[Id]:
        ids = [plain_id(cell) for cell in self.cells(key)]
        seen = set()
        for row, item in enumerate(ids):
            if item == "" or (unique and item in seen):
                raise self.fault(row, key, "an id is needed" if item == "" else "that is a duplicate id")
            seen.add(item)
        return ids

    def flags(self, key: str, default: bool) -> Mask:
        """A yes-or-no column. An empty cell is no, but a state of `closed` must be spelled out."""
        if key not in self:
            return np.full(len(self), default)
        if key in self.yes:
            said = np.array([folded(plain_id(cell)) == folded(self.yes[key]) for cell in self.cells(key)])
            if not said.any():
                self.notes.append(f"{self.table.sheet.label}: no row says {self.yes[key]!r} for {key}.")
            return said
        words = {
            word: value for pair in vocabulary.TRUE_FALSE for word, value in zip(pair, (1, 0), strict=True)
        }
        if key in ("closed", "open"):
            for closed, opened in vocabulary.CLOSED_OPEN:
                words |= {closed: key == "closed", opened: key == "open"}
        if key == "closed":
            del words[""], words["x"]
        values = [words.get(str(plain_id(cell)).casefold()) for cell in self.cells(key)]
        if None in values:
            choices = "1 or 0, closed or open" if key in ("closed", "open") else "1 or 0, yes or no"
            raise self.fault(values.index(None), key, f"write {choices}")
        return np.array(values, dtype=bool)

    def unit(self, key: str) -> str:
        """The header's unit, else the one from the `units` option that suits the column."""
        position, unit = self.found[key]
        quantity = self.columns[key].quantity
        where = f"{self.table.sheet.place(self.table.header)}: column {self.table.headers[position]!r}"
        if not quantity or unit in UNITS[quantity]:
            return unit
        choices = ", ".join(UNITS[quantity])
        if unit:
            raise InputError(f"{where} cannot be in {unit}. Its units are: {choices}.")
        stated = sorted((u for u in self.options.stated_units if u in UNITS[quantity]), key=lambda u: u == "pu")
        if quantity == "voltage" and (abs(self.table.numbers(position, 1.0) - 1) <= 1).all():
            return "pu"  # limits and setpoints between 0 and 2
        if stated:
            return stated[0]
        raise InputError(
            f"{where} states no unit. Add one of {choices} to the header, or give it with {option('units')}."
        )

    def values(self, key: str, blank: float | None, **divisors: ArrayLike) -> Floats:
        """A column in its kind's standard unit, divided by `divisors[unit]` where that is given."""
        if key not in self:
            return np.full(len(self), blank, dtype=float)
        numbers = self.table.numbers(self.found[key][0], blank)
        given = np.isfinite(numbers) & (numbers != 0)
        if not given.any():
            return numbers
        unit = self.unit(key)
        size: float | Floats = UNITS.get(self.columns[key].quantity, {}).get(unit, 1.0)
        divisor = np.broadcast_to(np.asarray(divisors.get(unit.removesuffix("/km"), 1.0), float), len(self))
        self.refuse(
            key,
            given & ~((divisor > 0) & np.isfinite(divisor)),
            f"converting it needs the nominal voltage. Add a base_kv column, or give {option('base_kv')}",
        )
        if unit.endswith("/km"):
            self.need("length", "length_km")
            size = size * self.values("length", None)
        return np.divide(numbers * size, divisor, out=numbers.copy(), where=given)
