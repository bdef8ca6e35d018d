"""Speed of proof: python benchmarks/proof.py [PART] [NETWORK[=SECONDS] ...]

A network is a bundled name or a path, with its own time limit if that is not 60 s. The parts are:

  speed       `solve` beside T, the textbook cone model's time on case33bw with SCIP's default settings
  techniques  the proof alone, from the annealer's answer, with each technique switched off in turn
  building    the time to build models, by the bus
  limits      how closely short time limits hold, and what they give

Each solve runs in a process of its own, after a small one has loaded the kernels and libraries.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import radialis as rd
from radialis.clock import Deadline
from radialis.heuristics.starts import Best, present_tree
from radialis.job import Job
from radialis.metaheuristics.anneal import anneal
from radialis.powerflow import evaluator_for
from radialis.proof.branch_and_cut import TECHNIQUES, Proof
from radialis.solvers import Request

BUNDLED = ["case33bw", "case69", "case70da", "case118zh", "case136ma"]
TEXTBOOK = {"strength": "textbook", "warm_start": False, "solver_options": {"defaults": True}}
ROOT_ONLY = {"limits/nodes": 1}

Networks = list[tuple[str, float]]


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), initializer=rd.solve, initargs=("case16ci",)
    ) as pool:
        return pool.submit(function, *arguments).result()


def timed_solve(name: str, options: dict[str, Any]) -> dict[str, Any]:
    net, started = rd.load(name), time.perf_counter()
    result = rd.solve(net, **options).to_dict()
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return result | {"seconds": time.perf_counter() - started, "peak_mb": peak_mb, "buses": net.n_buses}


def timed_proof(
    name: str, limit_s: float, without: str, options: dict[str, Any]
) -> tuple[float, int | None, float]:
    """Seconds, nodes and final gap."""
    job = Job(evaluator_for(rd.load(name)), Deadline(limit_s))
    best = Best(job, [present_tree(job) if without == "annealing" else anneal(job).closed])
    started, request = (
        time.perf_counter(),
        Request(threads=1 if without == "threads" else None, options=options),
    )
    outcome = Proof(job, best, [without]).run(request)
    return time.perf_counter() - started, outcome.nodes, 1 - (outcome.bound or 0) / best.score.loss_kw


def percent(gap: float | None) -> str:
    return "none" if gap is None else "proven" if gap <= 1e-4 else f"{gap:.2%}"


def print_row(cells: Iterable[Any], header: bool = False) -> None:
    cells = list(cells)
    print("|", " | ".join(map(str, cells)), "|" + ("\n" + "|---" * len(cells) + "|") * header, flush=True)


def speed(networks: Networks) -> None:
    textbook = apart(timed_solve, "case33bw", {"method": "socp", "time_limit": 600, **TEXTBOOK})
    unit = textbook["seconds"]
    print(f"T = {unit:.1f} s:", textbook["nodes"], "nodes,", percent(textbook["gap"]), end="\n\n")
    print_row(["network", "buses", "kW", "seconds", "in T", "nodes", "root gap", "final gap", "peak MB"], True)
    for name, limit_s in networks:
        run = apart(timed_solve, name, {"time_limit": limit_s})
        root = run["gap"] if (run["nodes"] or 0) <= 1 else apart(timed_proof, name, limit_s, "", ROOT_ONLY)[2]
        figures = (
            f"{run['loss_kw']:,.3f}",
            f"{run['seconds']:.2f}",
            f"{run['seconds'] / unit:.3f}",
            run["nodes"],
        )
        print_row(
            [run["case"], run["buses"], *figures, percent(root), percent(run["gap"]), f"{run['peak_mb']:.0f}"]
        )


def techniques(networks: Networks) -> None:
    print_row(["without", *(rd.load(name).name for name, _ in networks)], True)
    for without in ("nothing", *TECHNIQUES, "annealing", "threads"):
        runs = [apart(timed_proof, name, limit_s, without, {}) for name, limit_s in networks]
        print_row(
            [
                without,
                *(f"{s:.1f} s, {nodes} nodes" if gap <= 1e-4 else f"gap {gap:.2%}" for s, nodes, gap in runs),
            ]
        )
    runs = [apart(timed_solve, name, {"method": "socp", "time_limit": limit_s}) for name, limit_s in networks]
    cells = (
        f"{run['seconds']:.1f} s" if run["status"] == "optimal" else f"gap {percent(run['gap'])}"
        for run in runs
    )
    print_row(["any of it (`socp`)", *cells])


def building(networks: Networks) -> None:
    formulations = ("qp", "socp", "milp")
    print_row(["network", "buses", *(f"{name}, ms a bus" for name in formulations)], True)
    rd.formulations.build("case16ci")
    for name, _ in networks:
        net, times = rd.load(name), []
        for formulation in formulations:
            started = time.perf_counter()
            rd.formulations.build(net, formulation)
            times.append(f"{1000 * (time.perf_counter() - started) / net.n_buses:.2f}")
        print_row([net.name, net.n_buses, *times])


def limits(networks: Networks) -> None:
    print_row(["network", "method", "limit, s", "seconds", "kW", "gap"], True)
    for name, _ in networks:
        for method, limit_s in (("auto", 1), ("auto", 3), ("auto", 10), ("socp", 10), ("milp", 10)):
            run = apart(timed_solve, name, {"method": method, "time_limit": limit_s})
            print_row(
                [
                    run["case"],
                    method,
                    limit_s,
                    f"{run['seconds']:.2f}",
                    f"{run['loss_kw']:,.1f}",
                    percent(run["gap"]),
                ]
            )


def main() -> None:
    parts = {part.__name__: part for part in (speed, techniques, building, limits)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="PART or NETWORK")
    words = parser.parse_args().words
    part = parts[words.pop(0)] if words and words[0] in parts else speed
    given = [word.partition("=") for word in words or BUNDLED]
    part([(name, float(seconds or 60)) for name, _, seconds in given])


if __name__ == "__main__":
    main()
