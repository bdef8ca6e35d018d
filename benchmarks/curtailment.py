"""The least curtailment on SimBench's future grids, with and without switching, checked by pandapower.

python benchmarks/curtailment.py [--method auto] [--time-limit 60]
"""

import argparse
import copy
import tempfile
import time
from pathlib import Path

import pandapower as pp
import simbench

import radialis as rd

CODES, STUDY_CASES = ("1-MV-rural--2-sw", "1-MV-semiurb--2-sw"), ("lW", "lPV")


def in_study_case(grid, name):
    grid = copy.deepcopy(grid)
    for (table, column), values in simbench.get_absolute_values(
        grid, profiles_instead_of_study_cases=False
    ).items():
        if values.shape[1]:
            grid[table][column] = values.loc[name]
    del grid["profiles"]
    return grid


def is_confirmed(result, path):
    """Whether `runpp` finds the written file within its limits, at the same loss."""
    result.save(path)
    grid = pp.from_json(path)
    pp.runpp(grid, numba=False)
    vm, branches = grid.res_bus.vm_pu, (grid.res_line, grid.res_trafo)
    return (
        vm.between(grid.bus.min_vm_pu - 1e-6, grid.bus.max_vm_pu + 1e-6).all()
        and all(table.loading_percent.max() <= 100.001 for table in branches)
        and abs(1000 * sum(table.pl_mw.sum() for table in branches) - result.loss_kw) < 0.01
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=60)
    given = parser.parse_args()
    print("| grid | case | switching | curtailed kW | loss kW | tap | operations | gap | CPU s | runpp |")
    print("|---" * 10 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for code in CODES:
            grid = simbench.get_simbench_net(code)
            for name in STUDY_CASES:
                pp.to_json(in_study_case(grid, name), path := Path(folder, "in.json"))
                for switchable in ([], None):
                    net, started = rd.load(path, switchable=switchable), time.process_time()
                    result = rd.solve(
                        net, given.method, controls="taps,curtailment", time_limit=given.time_limit
                    )
                    cells = [code, name, "yes" if switchable is None else "no", f"{result.curtailed_kw:,.0f}"]
                    cells += [f"{result.loss_kw:,.0f}", result.settings[0]["step"], len(result.operations)]
                    cells += [
                        "" if result.gap is None else f"{result.gap:.1%}",
                        f"{time.process_time() - started:.0f}",
                    ]
                    cells.append("agrees" if is_confirmed(result, Path(folder, "out.json")) else "DIFFERS")
                    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
