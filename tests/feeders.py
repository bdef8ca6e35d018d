"""Small unbalanced feeders as OpenDSS scripts, and OpenDSS itself as their oracle."""

import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np

HEAD = """\
Clear
New Circuit.small basekv=12.47 pu=1.02 bus1=s MVAsc3=400 MVAsc1=420
New Linecode.p3 nphases=3 units=km normamps=300 rmatrix=[.31|.09 .32|.1 .09 .3]
~ xmatrix=[.66|.29 .65|.24 .31 .67] cmatrix=[9|-2 9|-1 -2 9]
New Linecode.p2 nphases=2 units=km normamps=200 rmatrix=[.6|.12 .61] xmatrix=[.8|.3 .8] cmatrix=[8|-1 8]
New Linecode.p1 nphases=1 units=km normamps=150 rmatrix=[.8] xmatrix=[.85] cmatrix=[7]
"""
TAIL = "Set VoltageBases=[12.47 0.48 0.208]\nCalcVoltageBases\n"

# One loop: s - a - b =sw= c =tie= d - s. It loses less with the tie closed.
RING = """\
New Line.sa bus1=s bus2=a linecode=p3 length=2 units=km
New Line.ab bus1=a bus2=b linecode=p3 length=3 units=km
New Line.sw bus1=b bus2=c switch=yes
New Line.sd bus1=s bus2=d linecode=p3 length=1 units=km
New Line.tie bus1=c bus2=d switch=yes
New Load.a bus1=a.1 phases=1 kv=7.2 kw=300 kvar=100
New Load.b bus1=b.2.3 phases=1 conn=delta kv=12.47 kw=400 kvar=150 model=2
New Load.c bus1=c kv=12.47 kw=1500 kvar=500
New Load.d bus1=d.3 phases=1 kv=7.2 kw=200 kvar=80 model=5
Open Line.tie term=2
"""

# A bank of single-phase regulators from b to r, to take the place of Line.sw's first bus in RING.
BANK = "".join(
    f"New Transformer.reg{p} phases=1 buses=[b.{p} r.{p}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=.01\n"
    "~ %loadloss=.001\n"
    f"New RegControl.reg{p} transformer=reg{p} winding=2 vreg=124 band=2 ptratio=60\n"
    for p in (1, 2, 3)
)
REGULATED_RING = RING.replace("Line.sw bus1=b", "Line.sw bus1=r") + BANK

CENTRE_TAP = """\
New Transformer.ct phases=1 windings=3 buses=[a.2 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
~ %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=.2 %imag=.5
New Load.x1 bus1=x.1 phases=1 kv=.12 kw=9 pf=.95
New Load.x12 bus1=x.1.2 phases=1 kv=.24 kw=20 pf=.95
"""


def write_feeder(folder, body=RING, after="", name="master.dss"):
    path = folder / name
    path.write_text(HEAD + body + TAIL + after, encoding="utf-8")
    return path


def random_feeder(seed, n_buses=10, n_ties=2):
    """A body for `write_feeder`: a three-phase trunk with ties, laterals, and loads of every connection."""
    rng = np.random.default_rng(seed)
    names, lines, edges = ["s", *(f"b{i}" for i in range(1, n_buses))], [], set()

    def line(name, one, other, phases, is_switch):
        nodes = "".join(f".{p}" for p in phases)
        lines.append(
            f"New Line.{name} bus1={one}{nodes} bus2={other}{nodes} {'switch=yes ' * is_switch}"
            f"linecode=p{len(phases)} length={rng.uniform(0.3, 1.5):.3f} units=km"
        )

    def load(name, bus, phases):
        count = int(rng.choice([n for n in (1, 1, 2, 3) if n <= len(phases)]))
        nodes = "".join(f".{p}" for p in sorted(rng.choice(phases, count, replace=False)))
        conn = "delta" if count == 2 or (count == 3 and rng.random() < 0.5) else "wye"
        lines.append(
            f"New Load.{name} bus1={bus}{nodes} phases={3 if count == 3 else 1} conn={conn} "
            f"kv={7.2 if count == 1 else 12.47} kw={rng.uniform(50, 400):.1f} pf={rng.uniform(0.85, 0.99):.3f} "
            f"model={rng.choice([1, 1, 2, 4, 5])}"
        )

    for i in range(1, n_buses):
        parent = int(rng.integers(max(0, i - 3), i))
        edges.add((parent, i))
        line(f"l{i}", names[parent], names[i], (1, 2, 3), bool(rng.random() < 0.7))
        load(names[i], names[i], (1, 2, 3))
        if rng.random() < 0.4:
            phases = sorted(rng.choice((1, 2, 3), rng.integers(1, 3), replace=False))
            line(f"lateral{i}", names[i], f"e{i}", phases, False)
            load(f"e{i}", f"e{i}", phases)
    spare = [pair for pair in itertools.combinations(range(n_buses), 2) if pair not in edges]
    for k, pick in enumerate(rng.choice(len(spare), n_ties, replace=False)):
        line(f"tie{k}", *(names[i] for i in spare[pick]), (1, 2, 3), True)
        lines.append(rng.choice([f"Open Line.tie{k} term=1", f"Open Line.tie{k} term=2", "~ enabled=no"]))
    lines.append(f"New Capacitor.c bus1={rng.choice(names[1:])} kv=12.47 kvar=300")
    lines.append(f"New Generator.g bus1={rng.choice(names[1:])}.2 phases=1 kv=7.2 kw=150 pf=1")
    return "\n".join(lines) + "\n"


class Solved(NamedTuple):
    converged: bool
    loss_kw: float
    voltages: dict  # complex volts by node, such as "a.1"

    @property
    def live(self):
        return {node for node, volts in self.voltages.items() if abs(volts) > 30}


def run_script(path):
    """An engine of its own that has run the script as it is written."""
    from dss import DSS

    DSS.AllowChangeDir = DSS.AllowEditor = False
    engine = DSS.NewContext()
    engine.Text.Command = f'Redirect "{path}"'
    return engine


def solved(engine):
    circuit = engine.ActiveCircuit
    volts = np.array(circuit.AllBusVolts).view(complex)
    return Solved(
        circuit.Solution.Converged, circuit.Losses[0] / 1e3, dict(zip(circuit.AllNodeNames, volts, strict=True))
    )


class Oracle:
    """Settles a script's controls, freezes them, and solves other switching states."""

    def __init__(self, path):
        self.engine = run_script(path)
        self.engine.Text.Command = "Set MaxIterations=500 MaxControlIter=500 Tolerance=1e-8"
        self.engine.ActiveCircuit.Solution.SolveSnap()
        self.present = solved(self.engine)
        self.engine.Text.Command = "Set ControlMode=off"
        self._changed = set()

    def solve(self, net, closed):
        """Lines open at both ends, except that a tie left open stays as the script has it, on a first call."""
        for k in range(net.n_branches):
            if closed[k] != net.closed[k] or k in self._changed:
                self._changed.add(k)
                for switch in net.switches[k]:
                    self.engine.Text.Command = f"Edit {switch.id} enabled=yes"
                    for terminal in (1, 2):
                        self.engine.Text.Command = f"{'Close' if closed[k] else 'Open'} {switch.id} {terminal}"
        self.engine.ActiveCircuit.Solution.SolveSnap()
        return solved(self.engine)

    def enumerate(self, net):
        """(loss in kW, closed) of each tree that loses no node, best first. For feeders with no fixed loop."""
        found, free = [], np.flatnonzero(net.switchable)
        n_open = int((net.closed | net.switchable).sum()) - net.n_buses + 1
        for opened in itertools.combinations(free, n_open):
            closed = net.closed | net.switchable
            closed[list(opened)] = False
            graph = nx.MultiGraph(zip(net.from_bus[closed], net.to_bus[closed], strict=True))
            if len(graph) == net.n_buses and nx.is_tree(graph):
                state = self.solve(net, closed)
                if state.converged and state.live >= self.present.live:
                    found.append((state.loss_kw, closed))
        return sorted(found, key=lambda pair: pair[0])
