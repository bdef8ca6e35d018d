"""Calling VeraGrid, which prints as it works and raises errors of every kind."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from radialis.errors import InputError, RadialisError, require, some


@contextlib.contextmanager
def engine(failure: str, advice: str = "") -> Iterator[Any]:
    """Yield the silenced package. What it raises becomes an `InputError` that begins with `failure`."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        package = require("VeraGridEngine", "veragrid")
        if not getattr(package, "PROPERLY_LOADED_API", True):  # it swallows its own import errors
            raise RadialisError(
                f"VeraGridEngine is not whole: run pip install '.[veragrid]' in the radialis folder. "
                f"{printed.getvalue()}".strip()
            )
        try:
            yield package
        except RadialisError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(".")
            raise InputError(f"{failure} ({type(error).__name__}: {cause}). {advice}".strip()) from error


def complaints(entries: Iterable[Any]) -> list[str]:
    """One note for each kind of error or warning in a VeraGrid log."""
    devices: dict[str, dict[str, None]] = {}
    for entry in entries:
        if entry.severity.name in ("Error", "Warning"):
            devices.setdefault(" ".join(str(entry.msg).split()).rstrip("."), {})[str(entry.device)] = None
    return [
        f"VeraGrid reports: {message}" + (f" ({some(filter(None, names), 3)})." if any(names) else ".")
        for message, names in devices.items()
    ]
