"""The chain model's proof on Gurobi's lazy constraints, against enumeration."""

import math
import signal

import pytest
from oracles import random_network
from test_proof import check, longer_network, nearly_idle_network, no_descent, prove, ranked  # noqa: F401

import radialis as rd
from radialis.clock import catching_interrupts
from radialis.proof.branch_and_cut import ChainReferee
from radialis.solvers.registry import Solver, find_solver

pytest.importorskip("gurobipy")


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 7, 8, 9])
def test_it_finds_and_proves_what_enumeration_finds(seed, capfd):
    check((longer_network, nearly_idle_network, random_network)[seed % 3](seed), solver="gurobi")
    assert capfd.readouterr().out == ""


def from_the_worst(**settings):
    net = longer_network(4)
    trees, losses = ranked(net)
    return losses[0], *prove(net, trees[losses < math.inf][-1], solver="gurobi", **settings)


@pytest.mark.parametrize("options", [{"NodeLimit": 1}, {"MIPGap": 0.5}, {"MIPGapAbs": 500}, {"Threads": 1}])
def test_the_bound_holds_under_harmless_options(options):
    least, _, bound, job = from_the_worst(options=options)
    assert bound <= least and not job.warnings


@pytest.mark.parametrize("in_file", [False, True])
def test_a_cutoff_withdraws_the_proof(in_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if in_file:
        (tmp_path / "gurobi.env").write_text("Cutoff 1\n")
    least, _, bound, job = from_the_worst(options={} if in_file else {"Cutoff": 1})
    assert bound < 0.99 * least and "Cutoff" in job.warnings[0]


def test_ctrl_c_leaves_a_valid_bound(monkeypatch):
    judge, calls = ChainReferee.judge, []

    def interrupting(self, x):
        calls.append(x)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return judge(self, x)

    monkeypatch.setattr(ChainReferee, "judge", interrupting)
    with catching_interrupts():
        least, _, bound, job = from_the_worst()
        assert job.deadline.expired
    assert 0 < bound <= least


@pytest.mark.parametrize("options", [{"Nonsense": 1}, {"MIPFocus": "much"}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(rd.SolverError, match=next(iter(options))):
        from_the_worst(options=options)


def test_the_executable_alone_works_in_rounds(monkeypatch):
    assert find_solver("gurobi", None).lazy_cuts
    monkeypatch.setattr(Solver, "importable", False)
    monkeypatch.setattr(Solver, "available", True)
    assert find_solver("gurobi", None).lazy_cuts is None
