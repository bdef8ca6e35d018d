"""A private OpenDSS engine, and the commands that settle, freeze and switch its circuit."""

import os
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from radialis.errors import InputError, require
from radialis.instances.opendss.syntax import Word
from radialis.network.circuit import Complexes

MAX_ITERATIONS = 2000  # a wye generator on an ungrounded delta needs hundreds
TOLERANCES = (1e-7, 1e-5)  # rounding beside a very stiff switch can keep the first out of reach
FREEZE = "Set ControlMode=off"
ACT = "Set ControlMode=static"
_UNSETTLED = "max control iterations"


def _context() -> Any:
    dss = require("dss", "opendss").DSS
    dss.AllowChangeDir = dss.AllowEditor = dss.AllowDOScmd = dss.AllowForms = False
    return dss.NewContext()


def as_complex(pairs: Any) -> Complexes:
    return np.array(pairs, dtype=float).view(complex)


def opening(line: str) -> list[str]:
    """At both ends, so that no charging current is left."""
    return [f"Open {Word('', line)} Term={terminal}" for terminal in (1, 2)]


def closing(line: str, is_disabled: bool) -> list[str]:
    """`Close` does not enable a line, and it may be open at either end."""
    name = Word("", line)
    return [f"Edit {name} Enabled=yes"] * is_disabled + [f"Close {name} Term={terminal}" for terminal in (1, 2)]


def packed(commands: list[str]) -> bytes:
    """For `Engine.replay`."""
    return zlib.compress("\n".join(commands).encode(), 1)


class Engine:
    """Use it in a child process only, since bad input can crash it."""

    def __init__(self, progress: int | None = None) -> None:
        self._dss, self._spare = _context(), _context()
        self._spare.Text.Command = "new circuit.spare"
        self._progress = progress  # a file descriptor that learns where we are, in case of a crash
        self._properties: dict[str, list[str]] = {}
        self.circuit = self._dss.ActiveCircuit
        self.failure: type[Exception] = require("dss", "opendss").DSSException
        executive = self._spare.Executive
        self.commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands)]
        self.options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions)]
        self.classes = [name.lower() for name in self._spare.Classes]

    def properties(self, kind: str) -> list[str]:
        """A class's properties, in the order that values without a name follow."""
        if kind not in self._properties:
            try:
                self._spare.Text.Command = f"new {kind}.spare"
            except self.failure:  # a control without its element, which is made all the same
                self._spare.SetActiveClass(kind)
            names = self._spare.ActiveCircuit.ActiveDSSElement.AllPropertyNames
            self._properties[kind] = [name.lower() for name in names]
        return self._properties[kind]

    def announce(self, place: str) -> None:
        if self._progress is not None:
            os.write(self._progress, f"\0{place}\0".encode(errors="replace"))

    def run(self, command: str) -> None:
        try:
            self._dss.Text.Command = command
        except self.failure as error:
            raise InputError(f"OpenDSS says: {' '.join(str(error.args[-1]).split()).rstrip('.')}.") from None

    def define(self, command: str) -> None:
        """Run a script's command. Controls that do not settle in its own solutions get more time in ours."""
        try:
            self.run(command)
        except InputError as error:
            if _UNSETTLED not in str(error).lower():
                raise

    def replay(self, master: str, commands: bytes) -> None:
        """Build a circuit again as it was read, whatever has become of its scripts since."""
        self.announce(master)
        for command in zlib.decompress(commands).decode().split("\n"):
            self.define(command)

    def solve(self, commands: Iterable[str]) -> bool:
        """Run commands that end in a solution. False if it, or the controls, did not converge."""
        try:
            for command in commands:
                self.run(command)
        except InputError as error:
            if _UNSETTLED not in str(error).lower():
                raise
            return False
        return bool(self.circuit.Solution.Converged and np.isfinite(self.circuit.AllBusVolts).all())

    @property
    def has_circuit(self) -> bool:
        return bool(self._dss.NumCircuits)

    def each(self, kind: str) -> Iterator[Any]:
        """Make each element of a class the active one in turn, disabled ones too."""
        self._dss.SetActiveClass(kind)
        members, element = self._dss.ActiveClass, self.circuit.ActiveCktElement
        more = members.First
        while more:
            yield element
            more = members.Next

    def voltages(self) -> dict[str, complex]:
        """By node, such as `632.1`."""
        return dict(zip(self.nodes(), as_complex(self.circuit.YNodeVarray).tolist(), strict=True))

    def nodes(self) -> list[str]:
        """In the order of an element's `NodeRef`, which counts from 1."""
        spelling = {name.upper(): name for name in self.circuit.AllNodeNames}
        return [spelling.get(name.upper(), name.lower()) for name in self.circuit.YNodeOrder]

    def settling(self, tolerance: float) -> list[str]:
        """The commands that solve the circuit as the script left it, with its controls and at its hour."""
        solution = self.circuit.Solution
        return [
            f"Set MaxIterations={MAX_ITERATIONS} MaxControlIter=300 Tolerance={tolerance}",
            *(["Set Number=1 StepSize=0"] if solution.Mode else []),
            *([ACT] if solution.ControlMode > 0 else []),
            "Solve",
        ]

    def rebuild(self) -> None:
        """Work out every primitive admittance afresh, as only a change of frequency makes OpenDSS do."""
        solution = self.circuit.Solution
        frequency = solution.Frequency
        solution.Frequency = frequency + 1
        solution.Frequency = frequency
        solution.BuildYMatrix(2, True)
