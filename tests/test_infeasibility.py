"""The interval prover against enumeration. RADIALIS_SEEDS sets how many random networks it meets."""

import itertools
import math
import os

import numpy as np
import oracles
import pytest

import radialis as rd
from radialis.bounds.intervals import boxes
from radialis.bounds.intervals.groups import cores
from radialis.bounds.intervals.sweep import CLOSED
from radialis.clock import Deadline
from radialis.heuristics.starts import Best, present_tree
from radialis.job import Job
from radialis.powerflow import evaluator_for
from radialis.proof import infeasibility
from radialis.proof.infeasibility import Intervals

SEEDS = range(int(os.environ.get("RADIALIS_SEEDS", 12)))


def started(net, limit_s=60, **options):
    job = Job(evaluator_for(net, **options), Deadline(limit_s))
    return job, Best(job, [present_tree(job)])


def substation(seed):
    """Two transformers, in parallel or not, and rings of charged cables with generation behind them."""
    rng = np.random.default_rng(seed)
    sources = {0: 1.02, 1: rng.choice([1.02, 1.03])} if rng.random() < 0.3 else {0: 1.02}
    fixed = [(0, 2, 0.002, 0.04), (1, 3, 0.003, 0.05)]
    fixed += [(0, 1, 0, 0)] * (len(sources) == 1)
    fixed += [[], [(2, 3, 0, 0)], [(2, 3, 0.002, 0.004)]][rng.integers(3)]
    ends, n = [], 4
    for size in (rng.integers(3, 6), rng.integers(1, 4)):
        ring = [rng.integers(2, 4), *range(n, n + size), rng.integers(2, 4)]
        ends, n = ends + list(itertools.pairwise(ring)), n + size
    ends += [(5, rng.choice([2, 3, n - 1]))] * rng.integers(2) + [(rng.integers(2, n), n)]
    ends = [pair[::-1] if rng.random() < 0.4 else pair for pair in ends]
    branches = fixed + [(i, j, rng.uniform(0.005, 0.04), rng.uniform(-0.005, 0.04)) for i, j in ends]
    k = np.arange(len(branches))
    y, side = (k >= len(fixed)) * rng.uniform(0, 0.02, len(k)) * 1j, rng.integers(3, size=len(k))
    switchable = k >= len(fixed)
    switchable[rng.integers(len(k))] = False
    return oracles.network(
        branches,
        rng.uniform(-0.4, 0.3, n + 1) + 1j * rng.uniform(-0.05, 0.1, n + 1),
        sources=sources,
        switchable=switchable,
        tap=np.where(k < 2, rng.uniform(0.98, 1.02, len(k)), 1.0),
        shift_deg=np.where(k < 2, 150.0, 0.0),
        y_from_pu=y + (k < 2) * (0.001 - 0.003j),
        y_to_pu=y,
        y_open_from_pu=2 * y * (side == 0),
        y_open_to_pu=2 * y * (side == 1),
    ).replace(**{"shift_deg": 0.0} if seed % 2 else {})


def feeder(seed):
    rng = np.random.default_rng([seed, 1])
    return oracles.random_network(
        seed, [f for f in oracles.FEATURES if f not in ("pv", "limits") and rng.random() < 0.5]
    )


def flows_of(net):
    """Each configuration's power flow, without the common shift that the oracle's flat start cannot pass."""
    return oracles.solutions(net.replace(shift_deg=0.0))


def limits_at_the_edge(net, flows, rng, spare=1e-7):
    """Limits of each kind and of all together, which the best configuration just meets or just breaks."""
    free = ~net.is_source
    vm, current = np.array([flow.vm for flow in flows]), np.array([flow.current for flow in flows])
    rating = current.max(axis=0) * rng.uniform(0.5, 1.5, net.n_branches) + 0.05
    needs = {"vmin_pu": -vm[:, free].min(axis=1), "vmax_pu": vm[:, free].max(axis=1)}
    needs["imax"] = (current / rating).max(axis=1)
    one = rng.integers(len(flows))
    edges = [{kind: need.min()} for kind, need in needs.items()]
    for edge in [*edges, {kind: need[one] for kind, need in needs.items()}]:
        for slack in (spare, -1e-4):
            fields, within = {}, np.ones(len(flows), bool)
            for kind, limit in edge.items():
                within &= needs[kind] <= limit + slack
                if kind == "imax":
                    fields |= dict.fromkeys(("imax_from_pu", "imax_to_pu"), rating * (limit + slack))
                else:
                    fields[kind] = np.where(free, abs(limit + slack), getattr(net, kind))
            if (fields.get("vmin_pu", net.vmin_pu) < fields.get("vmax_pu", net.vmax_pu)).all():
                yield net.replace(**fields), [flow for flow, ok in zip(flows, within, strict=True) if ok]


def holds(survivors, closed):
    opened = [np.append(np.flatnonzero(~closed[switches]), CLOSED)[0] for switches in survivors.group.switches]
    return ((survivors.boxes[:, :, 0] <= opened) & (opened <= survivors.boxes[:, :, 1])).all(axis=1).any()


def sift_alone(net, core, feasible):
    """Whether the intervals prove infeasibility with no power flow. No step may lose a feasible flow."""
    job, best = started(net)
    sieve = infeasibility._Sieve(job, best, core, job.deadline)
    for group in sieve._siftings():
        if sieve._contradiction(group) is not None:
            return True
        least, most = sieve.core.voltage[:, sieve.core.node[core]]
        for flow in feasible[:5]:
            assert holds(group, flow.closed)
            assert (least - 1e-9 <= flow.vm[core]).all() and (flow.vm[core] <= most + 1e-9).all()
    return False


@pytest.mark.parametrize("make", [feeder, substation])
def test_intervals_keep_every_feasible_configuration_and_exclude_the_rest(make):
    infeasible = proven = 0
    for seed in SEEDS:
        free = make(seed)
        if not cores(free) or not (flows := flows_of(free)):
            continue
        for net, feasible in limits_at_the_edge(free, flows, np.random.default_rng(seed)):
            claims = [sift_alone(net, core, feasible) for core in cores(net)]
            assert not (feasible and any(claims)), seed
            infeasible, proven = infeasible + (not feasible), proven + any(claims)
    print(f"{proven} of {infeasible} infeasible networks are proven so")
    assert proven > 0.5 * infeasible > len(SEEDS)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
def test_the_power_flows_of_what_is_left_finish_the_proof(seed, monkeypatch):
    monkeypatch.setattr(infeasibility._Sieve, "_sample", lambda *_: None)
    free = substation(seed)
    # Beside an ideal coupler, Newton's method finds currents only to about 1e-7.
    for net, feasible in limits_at_the_edge(free, flows_of(free), np.random.default_rng(seed), spare=1e-5):
        job, best = started(net)
        if not best.score.feasible:
            least = min((flow.loss_kw for flow in feasible), default=math.inf)
            assert Intervals().prove(job, best).bound == pytest.approx(least, rel=1e-5)


def test_it_finds_the_few_configurations_within_a_tight_limit():
    job, best = started(rd.load("case33bw").with_limits(vmin_pu=0.941))
    assert not best.score.feasible
    Intervals().prove(job, best)
    assert oracles.power_flow(job.net, best.closed).feasible


def test_it_gives_up_without_a_claim_when_time_or_room_runs_out(monkeypatch):
    net = rd.load("case33bw").with_limits(vmin_pu=0.945)
    assert Intervals().prove(*started(net)).bound == math.inf
    assert Intervals().prove(*started(net, limit_s=0)).bound is None
    monkeypatch.setattr(boxes, "MOST_RANGES", 100)
    assert Intervals().prove(*started(net)).bound is None


def test_it_leaves_a_cap_on_operations_to_the_solver():
    outcome = Intervals().prove(*started(rd.load("case33bw").with_limits(vmin_pu=0.938), max_operations=2))
    assert outcome.bound is None and not outcome.nodes
    beyond_reach = rd.load("case33bw").with_limits(vmin_pu=0.945)
    assert Intervals().prove(*started(beyond_reach, max_operations=2)).bound == math.inf


def test_regulating_generators_and_fixed_loops_among_the_feeders_are_not_supported():
    assert not Intervals().supports(started(oracles.random_network(0, ["pv"]))[0])
    ring = [(0, 1, 0.01, 0.01), (1, 2, 0.01, 0.01), (1, 2, 0.01, 0.01), (2, 0, 0.01, 0.01)]
    net = oracles.network(ring, [0, 0.1, 0.1], switchable=[True, False, False, True])
    assert not Intervals().supports(started(net)[0])
    assert Intervals().supports(started(net.replace(switchable=True))[0])


def test_an_overloaded_transformer_is_named():
    branches = [(0, 1, 0.002, 0.04), (1, 2, 0.01, 0.01), (2, 3, 0.01, 0.01), (3, 1, 0.01, 0.01)]
    net = oracles.network(branches, [0, 0, -0.5, -0.5], imax_to_pu=[0.9, 2, 2, 2])
    result = rd.solve(net)
    assert result.status == "infeasible"
    assert any("every configuration has overload on branch 1" in note for note in result.warnings)
