"""Settings on one tree, against SLSQP on the independent power flow."""

import numpy as np
import oracles
import pytest
from scipy.optimize import minimize

import radialis as rd
from radialis.clock import Deadline
from radialis.controls import Capacitor, Curtailment, Injection, SourceVoltage, TapChanger
from radialis.controls.panel import Panel
from radialis.heuristics.dispatch import dispatch, nearest_present
from radialis.job import Job
from radialis.powerflow import evaluator_for


def job_of(net, controls, objective="loss", weight=1.0, time_limit=None):
    return Job(evaluator_for(net, objective), Deadline(time_limit), controls=Panel(net, controls, weight))


def reference(panel, closed, start):
    """The least loss plus cost that SLSQP reaches from `start`, with steps held; infinite outside limits."""
    free, net, seen = ~panel.is_step & (panel.low < panel.high), panel.net, {}
    low, width = panel.low[free], (panel.high - panel.low)[free]

    def figures(shares):
        if (key := shares.tobytes()) not in seen:
            values = np.array(start)
            values[free] = low + shares * width
            flow = oracles.power_flow(panel.network(tuple(values)), closed)
            room = [net.vmax_pu - flow.vm, flow.vm - net.vmin_pu, net.imax_to_pu - flow.current]
            for control, _, span in panel:
                if getattr(control, "max_kva", None):
                    p, q = values[span] / 1000
                    share = np.tan(np.arccos(control.min_power_factor))
                    room.append([control.max_kva / 1000 - np.hypot(p, q), share * p - q, share * p + q])
            value = panel.weight * flow.loss_kw + panel.cost(tuple(values))
            seen[key] = value / 100, np.minimum(np.concatenate(room), 1)
        return seen[key]

    found = minimize(
        lambda x: figures(x)[0],
        (np.array(start)[free] - low) / width,
        method="SLSQP",
        bounds=[(0, 1)] * free.sum(),
        constraints={"type": "ineq", "fun": lambda x: figures(x)[1]},
        options={"ftol": 1e-11, "maxiter": 40},
    )
    value, room = figures(found.x)
    return 100 * value if room.min() > -1e-8 else np.inf


def exporting(seed, features):
    """A grid whose generator breaks a voltage limit or a rating, with one control of each continuous kind."""
    net = oracles.random_network(seed, features, n=8)
    net = net.replace(gen_mw=np.eye(8)[7] * 2.0)
    flow = oracles.power_flow(net, net.closed)
    rating = np.where(flow.current > 1, 0.8 * flow.current, np.inf) if seed % 2 else np.inf
    top = np.where(np.isnan(net.vset_pu), max(flow.vm.max() - 0.02, 1.035), np.inf)
    controls = [
        Curtailment("wind", 7, 2000),
        Injection("inverter", 4, (0, 300), (-300, 300), max_kva=250, min_power_factor=0.8, cost=0.01),
        SourceVoltage("source", 0, (0.99, 1.02)),
    ]
    return net.replace(vmin_pu=0.9, vmax_pu=top, imax_from_pu=rating, imax_to_pu=rating), controls


FEATURES = [(), ("charging", "taps"), ("pv",), ("fixed_loop", "capacitors"), ("sources", "zero_impedance")]


@pytest.mark.parametrize("seed", range(10))
def test_it_matches_an_independent_optimiser(seed):
    net, controls = exporting(seed, FEATURES[seed % 5])
    job = job_of(net, controls, weight=float(seed != 7))
    settings, score = dispatch(job, net.closed)
    assert score == job.score(net.closed, settings)
    assert score.feasible
    assert oracles.power_flow(job.controls.network(settings), net.closed).feasible
    start = (job.controls.low + job.controls.high) / 2
    assert score.objective == pytest.approx(reference(job.controls, net.closed, start), rel=2e-6, abs=1e-4)


@pytest.mark.parametrize("objective", ["voltage", "balance", {"loss": 1, "voltage": 1}])
def test_other_objectives_match_a_scan(objective):
    net = oracles.random_network(3, ("charging",), n=9)
    job = job_of(net, [Injection("pv", 6, (0, 2000))], objective)
    scan = min(job.score(net.closed, (p, 0.0)).objective for p in np.linspace(0, 2000, 401))
    assert scan * 0.98 <= dispatch(job, net.closed)[1].objective <= scan * (1 + 1e-7)


def test_steps_match_enumeration():
    net, controls = exporting(2, ())
    job = job_of(net, [controls[0], TapChanger("tap", 1, (-3, 3), 1.5), Capacitor("bank", 5, 100, 2)])
    every = [
        dispatch(job, net.closed, (2000, tap, bank), steps=False)[1]
        for tap in range(-3, 4)
        for bank in range(3)
    ]
    assert len({score.objective for score in every}) == 21
    assert dispatch(job, net.closed)[1].objective == pytest.approx(min(every).objective, rel=1e-6)


def test_limits_out_of_reach_give_the_least_violation():
    net = rd.load("case33bw").replace(vmin_pu=0.99)
    settings, score = dispatch(job_of(net, [Injection("pv", 18, (0, 100))]), net.closed)
    assert settings == (100, 0)
    assert score.solved and not score.feasible


def test_a_start_without_a_power_flow_is_left():
    net = rd.load("case33bw")
    job = job_of(net, [Injection("pv", 18, (0, 1e6))])
    assert not job.score(net.closed, (1e6, 0)).solved
    assert dispatch(job, net.closed, (1e6, 0))[1].loss_kw < 145


def test_no_time_gives_the_start():
    net = rd.load("case33bw")
    assert dispatch(job_of(net, [Injection("pv", 18, (0, 900))], time_limit=0), net.closed)[0] == (0, 0)


def test_a_dial_that_changes_nothing_goes_back():
    net = rd.load("case33bw")
    job = job_of(net, [Injection("idle", 1, (0, 900)), Injection("pv", 18, (0, 100))])
    assert nearest_present(job, net.closed, *dispatch(job, net.closed))[0] == (0, 0, 100, 0)
