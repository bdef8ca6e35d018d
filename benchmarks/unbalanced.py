"""Score the same configurations of OpenDSS feeders with our power flow and with OpenDSS, side by side.

    python benchmarks/unbalanced.py master.dss [more.dss ...] [--count 20] [--any-line]

The configurations are a random walk of branch exchanges from the present state. Controls are frozen, both
solve to 1e-7, and OpenDSS is given only the switches that change. Each runs through all of them in turn, and
times are medians of CPU time. The differences are the worst over the configurations, of the loss as a share
and of the live nodes' voltages. A configuration on which OpenDSS does not converge is left out of all
figures.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from radialis.instances.opendss.engine import FREEZE, Engine
from radialis.instances.opendss.reader import read_dss, script_of
from radialis.network import topology_of
from radialis.powerflow import evaluator_for
from radialis.powerflow.unbalanced.tables import node_names


def walk(evaluator, count, rng):
    """Solvable radial states, each one exchange from the last, and at most twice as lossy as the present."""
    net, topology = evaluator.net, topology_of(evaluator.net)
    states, most = [net.closed], 2 * evaluator.score(net.closed).loss_kw
    for _ in range(30 * count):
        ties = np.flatnonzero(topology.free & ~states[-1])
        if len(states) > count or not len(ties):
            break
        weight = rng.random(net.n_branches) + ~states[-1]
        weight[rng.choice(ties)] = -1
        closed = topology.spanning_tree(weight)
        if evaluator.score(closed).loss_kw < most:
            states.append(closed)
    return states


def compare(path, count, any_line):
    net = read_dss(path)
    script = script_of(net)
    if any_line:
        net = net.replace(switchable=script.is_operable)
    started = time.process_time()
    evaluator = evaluator_for(net)
    setup = time.process_time() - started
    engine = Engine()
    engine.replay(str(script.master), script.commands)
    engine.solve(script.settling)
    engine.solve([FREEZE, "Set Tolerance=1e-7 MaxIterations=100"])
    circuit, names, before = engine.circuit, node_names(evaluator), net.closed
    ours, theirs, loss_error, voltage_error, failed = [], [], 0.0, 0.0, 0
    states, timed = walk(evaluator, count, np.random.default_rng(0)), []
    for closed in states:
        started = time.process_time()
        timed.append((evaluator.score(closed), time.process_time() - started))
    for closed, (score, own_s) in zip(states, timed, strict=True):
        started = time.process_time()
        for k in np.flatnonzero(closed != before):
            for name in script.elements[k]:
                circuit.SetActiveElement(name)
                element = circuit.ActiveCktElement
                if name in script.disabled:
                    element.Enabled = bool(closed[k])
                for terminal in (1, 2) if name not in script.disabled else ():
                    (element.Close if closed[k] else element.Open)(terminal, 0)
        circuit.Solution.SolveSnap()
        loss_kw = circuit.Losses[0] / 1e3
        their_s, before = time.process_time() - started, closed
        if not circuit.Solution.Converged:
            failed += 1
            continue
        ours.append(own_s)
        theirs.append(their_s)
        volts = dict(zip(circuit.AllNodeNames, np.array(circuit.AllBusVolts).view(complex), strict=True))
        own, base = evaluator.flow(closed).node_voltage, evaluator.circuit.node_base_v
        gaps = np.abs(own - [volts.get(name, 0) for name in names]) / base
        voltage_error = max(voltage_error, gaps[np.abs(own) > 0.3 * base].max())
        loss_error = max(loss_error, abs(score.loss_kw / loss_kw - 1))
    own_ms, their_ms = 1e3 * np.median(ours), 1e3 * np.median(theirs)
    print(
        f"| {net.name} | {len(names)} | {len(ours)} | {failed} | {setup:.2f} | {own_ms:.2f} | {their_ms:.2f} "
        f"| {their_ms / own_ms:.1f} | {loss_error:.0e} | {voltage_error:.0e} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--any-line", action="store_true")
    options = parser.parse_args()
    print("| feeder | nodes | states | left out | set-up s | ours ms | OpenDSS ms | ratio | loss | pu |")
    print("|---" * 10 + "|")
    for master in options.paths:
        compare(master, options.count, options.any_line)
