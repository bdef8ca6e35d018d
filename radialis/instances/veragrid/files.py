"""Which files are VeraGrid's to open, and opening them."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from radialis.errors import InputError, some
from radialis.instances.veragrid.engine import complaints, engine
from radialis.instances.veragrid.writer import NATIVE_SUFFIXES
from radialis.network import Network

_CGMES = (".xml", ".zip")
SUFFIXES = (
    *NATIVE_SUFFIXES, ".ejson3", ".sqlite", ".raw", ".rawx", ".dgs", *_CGMES,
    ".uct", ".ucte", ".epc", ".dpx", ".pwf", ".iidm", ".xiidm",
)  # fmt: skip
_ADVICE = "Check that VeraGrid itself opens it. If that takes options, open it there and load the MultiCircuit."


def is_veragrid(path: Path) -> bool:
    """Whether the suffix, or else the content, shows that `path` is for VeraGrid to open."""
    try:
        if path.is_dir():
            suffixes = {file.suffix.lower() for file in path.iterdir()}
            return not suffixes & {".csv", ".tsv"} and any(map(_is_rdf, _cgmes_files(path)))
        if path.suffix.lower() == ".json":
            return bool(re.search(rb'"software"\s*:\s*"(VeraGrid|GridCal)"', _head(path)))
        if path.suffix.lower() == ".xlsx":
            with zipfile.ZipFile(path) as book, book.open("xl/workbook.xml") as index:
                sheets = set(re.findall(rb'<sheet [^>]*?name="([^"]*)"', index.read(1 << 20)))
            return {b"config", b"bus"} <= sheets and bool(sheets & {b"branch", b"transformer2w"})
    except (OSError, KeyError, zipfile.BadZipFile):
        return False  # the usual reader says what is wrong
    return path.suffix.lower() in SUFFIXES


def read_veragrid(path: Path) -> Network:
    """A file, or a folder with the files of one CGMES model."""
    from radialis.instances.veragrid.reader import read_grid

    parts = _cgmes_files(path) if path.is_dir() else [path]
    suffix, notes, unsaved = path.suffix.lower(), [], []
    with engine(f"VeraGrid cannot open {path}", _ADVICE) as vg, tempfile.TemporaryDirectory() as scratch:
        source: Any = str(path)
        kind = vg.FileType.VeraGrid_ejson3 if suffix == ".json" else None
        if path.is_dir() or suffix in _CGMES:
            source, kind = [str(part) for part in parts], vg.FileType.CGMES
        elif suffix in NATIVE_SUFFIXES:
            with zipfile.ZipFile(path) as archive:
                if any(name.startswith("sessions/") for name in archive.namelist()):
                    unsaved.append("stored results")
                if pickles := [name for name in archive.namelist() if _is_pickle(archive, name)]:
                    source = _without(archive, pickles, Path(scratch, path.name))
                    notes.append(f"Pickled data can run code, and is not read: {some(pickles, 3)}.")
                    unsaved.append("pickled profiles")
        opener = vg.FileOpen(source, options=vg.FileOpenOptions(file_type=kind))
        grid = opener.open()
        notes += complaints([*opener.logger.entries, *opener.cgmes_logger.entries])
    if grid is None or not grid.buses:
        hint = "A CGMES model needs all its profiles in one .zip or folder." if suffix in _CGMES else _ADVICE
        raise InputError(" ".join([f"VeraGrid finds no buses in {path}.", *notes[:3], hint]))
    if opener.cgmes_circuit is not None and (names := _disconnected(opener.cgmes_circuit)):
        notes.append(
            f"{some(names)} has a disconnected terminal. VeraGrid cuts it off there, so it cannot be a tie."
        )
    if getattr(opener, "multiverse", None) is not None:
        notes.append("Of the file's scenarios, only the current one is read.")
        unsaved.append("other scenarios")
    return read_grid(grid, path.stem, notes, paths=(path, *parts), unsaved=tuple(unsaved))


def _disconnected(cgmes: Any) -> list[str]:
    """The names of the CGMES equipment that has a terminal with `connected` false."""
    terminals = (end for end in cgmes.cgmes_assets.Terminal_list if end.connected is False)
    owners = (end.ConductingEquipment for end in terminals)
    return sorted({str(owner.name or owner.uuid) for owner in owners if hasattr(owner, "uuid")})


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _cgmes_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix.lower() in _CGMES and file.is_file())


def _is_rdf(path: Path) -> bool:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".xml") for name in archive.namelist())
    return b"rdf:RDF" in _head(path)


def _is_pickle(archive: zipfile.ZipFile, name: str) -> bool:
    """VeraGrid unpickles `.pkl` members, and `.npy` members that numpy will not read otherwise."""
    if name.lower().endswith(".npy"):
        try:
            with archive.open(name) as member:
                np.load(member, allow_pickle=False)
        except ValueError:
            return True
    return name.lower().endswith(".pkl")


def _without(archive: zipfile.ZipFile, names: Iterable[str], target: Path) -> str:
    with zipfile.ZipFile(target, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            if name not in names:
                with archive.open(name) as member, copy.open(name, "w") as written:
                    shutil.copyfileobj(member, written)
    return str(target)
