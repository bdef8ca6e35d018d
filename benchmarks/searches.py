"""Quality and speed of the searches: python benchmarks/searches.py [NETWORK ...] [--runs 20]

A network is a bundled name or a path, optionally followed by =KW, its best known loss. The default is
every bundled case. Networks with regulating generators run without limits. Times leave out compiling.
"""

import argparse
import math
import resource
import time

import numpy as np

import radialis as rd
from radialis.methods.registry import METHODS

BEST_KW = {
    "case16ci": 285.722, "case33bw": 139.551, "case69": 99.619, "case70da": 301.645,
    "case118zh": 869.730, "case136ma": 280.193, "case14": 16_230.340, "case118": 157_246.473,
}  # fmt: skip
SEARCHES = ("merlin", "baran", "salkuti", "montoya", "morton", "khalil", "jakus", "anneal")


def measure(net: rd.Network, method: str, runs: int, best_kw: float, time_limit: float) -> list[str]:
    limits = not (np.isfinite(net.vset_pu) & ~net.is_source).any()
    results, cpu_s = [], []
    for seed in range(runs if METHODS[method].stochastic else 1 if method == "morton" else min(runs, 5)):
        started = time.process_time()
        results.append(
            rd.solve(net, method, seed=seed, limits=limits, time_limit=time_limit, keep_present=False)
        )
        cpu_s.append(time.process_time() - started)
    losses = np.array([math.inf if result.loss_kw is None else result.loss_kw for result in results])
    feasible = np.array([result.status in ("optimal", "feasible") for result in results])
    return [
        *(f"{figure(losses):,.3f}" for figure in (np.min, np.median, np.max)),
        f"{feasible.sum()}/{len(results)}",
        "" if math.isnan(best_kw) else f"{(feasible & (losses <= best_kw + 1e-3)).sum()}/{len(results)}",
        f"{np.median([result.power_flows for result in results]):,.0f}",
        f"{np.median([result.estimates for result in results]):,.0f}",
        f"{np.median(cpu_s):.4f}",
        f"{max(result.runtime_s for result in results):.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(BEST_KW))
    parser.add_argument("--methods", default=",".join(SEARCHES))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--time-limit", type=float, default=30.0)
    arguments = parser.parse_args()
    methods = arguments.methods.split(",")
    for method in methods:
        rd.solve("case16ci", method)
    columns = "network, method, best kW, median kW, worst kW, within limits, at best known, power flows"
    header = [*columns.split(", "), "estimates", "median CPU s", "longest s"]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for given in arguments.networks:
        name, _, best = given.partition("=")
        net, best_kw = rd.load(name), float(best) if best else BEST_KW.get(name, math.nan)
        for method in methods:
            try:
                cells = measure(net, method, arguments.runs, best_kw, arguments.time_limit)
            except rd.InputError as refusal:
                cells = [str(refusal)]
            print("|", " | ".join([net.name, method, *cells]), "|", flush=True)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB (on Linux)")


if __name__ == "__main__":
    main()
