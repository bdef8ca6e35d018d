"""The bands under an incumbent's loss, against enumeration. RADIALIS_SEEDS sets how many networks they meet."""

import itertools
import math

import numpy as np
import oracles
import pytest
from test_infeasibility import SEEDS, feeder, flows_of, started, substation

import radialis as rd
from radialis.bounds.intervals.groups import cores, cut_at_entries
from radialis.clock import Deadline
from radialis.job import Outcome
from radialis.proof import narrowing
from radialis.proof.narrowing import bands_under, narrowed
from radialis.proof.provers import Enumeration


def levels(seed):
    """Rings of charged cables with generation, each behind a tapped transformer from an earlier ring."""
    rng, branches, transformers, n = np.random.default_rng([seed, 2]), [], [], 1
    for size in (3, 2, 2)[: rng.integers(2, 4)]:
        transformers.append(len(branches))
        branches.append((rng.integers(min(n - 1, 2), n), n, rng.choice([0, 0.002]), 0.05))
        ring = itertools.pairwise([*range(n, n + size + 1), n])
        branches += [(i, j, rng.uniform(0.005, 0.04), rng.uniform(-0.005, 0.06)) for i, j in ring]
        n += size + 1
    branches = [(j, i, r, x) if rng.random() < 0.4 else (i, j, r, x) for i, j, r, x in branches]
    m = len(branches)
    is_line, side = ~np.isin(np.arange(m), transformers), rng.integers(3, size=m)
    y = np.where(is_line, rng.uniform(0, 0.02, m) * 1j, rng.uniform(-0.001, 0.001, m) - 0.003j)
    return oracles.network(
        branches,
        rng.uniform(-0.4, 0.3, n) + 1j * rng.uniform(-0.05, 0.1, n),
        sources={0: 1.03},
        switchable=is_line | (rng.random(m) < 0.3),
        tap=np.where(is_line, 1.0, rng.uniform(0.96, 1.04, m)),
        shunt_pu=(rng.random(n) < 0.3) * (0.01 + 0.05j),
        y_from_pu=y,
        y_to_pu=y,
        y_open_from_pu=2 * y * (side == 0),
        y_open_to_pu=2 * y * (side == 1),
    )


@pytest.mark.parametrize("make", [feeder, substation, levels])
def test_bands_hold_every_configuration_within_the_loss_and_little_more(make):
    spare = []
    for seed in SEEDS[: len(SEEDS) // 2]:
        net = make(seed)
        flows = sorted((flow for flow in flows_of(net) if flow.feasible), key=lambda flow: flow.loss_kw)
        for last in flows[:1] + flows[len(flows) // 2 :][:1] + flows[-1:] if cores(net) else ():
            vm = np.array([flow.vm for flow in flows if flow.loss_kw <= last.loss_kw])
            for near in ((0.7, 1.3), (1.0, 1.0)):  # whole boxes, and halved to the end
                low, high = bands_under(net, last.loss_kw, near, Deadline(None))
                assert (low - 1e-7 <= vm).all() and (vm <= high + 1e-7).all(), seed
            spare.append(max((vm.min(axis=0) - low).max(), (high - vm.max(axis=0)).max()))
    assert len(spare) >= len(SEEDS) and np.median(spare) < 0.05  # the loss in the core is not counted


def test_a_ring_behind_a_ring_gets_a_source_of_its_own():
    ends = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 3)]
    net = oracles.network([(i, j, 0.01, 0.01) for i, j in ends], [0.1] * 6)
    cut, entries = cut_at_entries(net, net.is_source)
    assert entries.tolist() == [3] and np.flatnonzero(cut.is_source).tolist() == [0, 6]
    assert list(zip(cut.from_bus, cut.to_bus, strict=True)) == [*ends[:4], (6, 4), (4, 5), (5, 6)]


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
def test_a_narrowed_proof_finds_the_optimum_from_the_worst_start(seed, monkeypatch):
    monkeypatch.setattr(Enumeration, "time_s", lambda *_: math.inf)
    monkeypatch.setattr(narrowing, "WIDE_PU", -0.5)
    net = levels(seed)
    flows = sorted(flows_of(net), key=lambda flow: flow.loss_kw)
    job, best = started(net)
    best.closed, best.score = flows[-1].closed, job.evaluator.score(flows[-1].closed)
    assert narrowed(job, best).net.vmax_pu[1:].max() < 1.3
    monkeypatch.setattr("radialis.proof.auto.anneal", lambda *_, **__: Outcome(flows[-1].closed))
    result = rd.solve(net, threads=1)
    assert result.status == "optimal" and result.loss_kw == pytest.approx(flows[0].loss_kw, rel=1e-4)


def test_nothing_is_claimed_outside_the_conditions(monkeypatch):
    def bands(net, most_kw=1e3, limit_s=None):
        return bands_under(net, most_kw, (0.9, 1.1), Deadline(limit_s))

    net = levels(0)
    assert bands(net) is not None
    assert bands(net, limit_s=0) is None
    assert bands(net.replace(r_pu=-net.r_pu, is_transformer=True)) is None
    assert bands(oracles.random_network(0, ["pv"])) is None
    monkeypatch.setattr(narrowing, "MOST_BUSES", 10)
    assert bands(net) is None


def test_a_feeder_without_injections_is_left_alone():
    job, best = started(rd.load("case118zh").with_limits(vmin_pu=0.0))
    assert best.score.feasible and narrowed(job, best) is job
