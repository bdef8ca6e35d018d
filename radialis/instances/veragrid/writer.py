"""Back to VeraGrid: the user's own grid with new `active` flags."""

import io
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from radialis.errors import InputError
from radialis.files import atomic_path
from radialis.instances.origin import is_stale, origin_of, warn_of_loss
from radialis.instances.veragrid.engine import engine
from radialis.network import Mask, Network

NATIVE_SUFFIXES = (".veragrid", ".gridcal")
# The kind in a branch's id, and the list of the MultiCircuit in which its number is a position.
BRANCH_LISTS = {
    "line": "lines",
    "transformer": "transformers2w",
    "winding": "windings",
    "reactance": "series_reactances",
    "switch": "switch_devices",
}


@dataclass(frozen=True)
class VeraGridCircuit:
    """The origin of a network that came from VeraGrid."""

    pickled: bytes  # our own snapshot, so that worker processes need not import VeraGrid
    unsaved: tuple[str, ...]  # what the user's file holds beside the grid


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """VeraGrid's `ListSet` can take its items only after its constructor has run."""
        return (type(obj), (), None, iter(obj)) if type(obj).__name__ == "ListSet" else NotImplemented


def snapshot(grid: Any) -> bytes:
    """All of `grid`. Its own `copy` leaves some of it behind, such as its comments."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(grid)
    return buffer.getvalue()


def own_grid(net: Network) -> VeraGridCircuit:
    """The grid to write back to, or the reason that there is none."""
    if origin := origin_of(net, VeraGridCircuit):
        return origin
    reason = net.origin.staleness if is_stale(net) else "did not come from VeraGrid"
    raise InputError(
        f"{net.name} {reason}, so there is no VeraGrid grid to copy. Save it as .m, which VeraGrid opens."
    )


def build_grid(net: Network, closed: Mask) -> Any:
    """A copy of the user's grid in the state `closed`."""
    origin = own_grid(net)
    with engine(f"VeraGrid cannot copy {net.name}"):
        grid = pickle.loads(origin.pickled)
    for branch, state in zip(net.branch_ids, np.asarray(closed).tolist(), strict=True):
        kind, _, position = str(branch).partition(":")
        getattr(grid, BRANCH_LISTS[kind])[int(position)].active = state
    return grid


def write_grid(net: Network, closed: Mask, path: Path) -> None:
    """Write that copy in VeraGrid's own format."""
    grid = build_grid(net, closed)
    with atomic_path(path) as scratch:
        scratch.touch()
        with engine(f"VeraGrid cannot write {path}") as vg:
            vg.FileSave(grid, str(scratch), options=vg.FileSavingOptions(file_type=vg.FileType.VeraGrid)).save()
    if unsaved := own_grid(net).unsaved:
        warn_of_loss(f"{path} holds the grid without the input's {' and '.join(unsaved)}.")
