"""How the time and memory of `radialis.load` grow with the number of buses, for every format.

python benchmarks/reading.py [BUSES ...]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import radialis as rd
from radialis import instances


def feeder(buses: int) -> rd.Network:
    """A random tree with one tie to every twenty buses."""
    rng, ties = np.random.default_rng(0), buses // 20
    head = np.concatenate([np.arange(1, buses), rng.integers(1, buses, ties)])
    return rd.Network(
        base_mva=10.0,
        bus_ids=tuple(range(1, buses + 1)),
        base_kv=20.0,
        is_source=np.arange(buses) == 0,
        vset_pu=np.where(np.arange(buses) == 0, 1.0, np.nan),
        load_mw=rng.uniform(0, 0.01, buses),
        load_mvar=rng.uniform(0, 0.003, buses),
        branch_ids=tuple(range(1, len(head) + 1)),
        from_bus=rng.integers(0, head),
        to_bus=head,
        r_pu=rng.uniform(0.001, 0.01, len(head)),
        x_pu=rng.uniform(0.001, 0.01, len(head)),
        closed=np.arange(len(head)) < buses - 1,
    )


def sources(net: rd.Network, folder: Path) -> dict[str, Any]:
    names = {"MATPOWER .m": "a.m", "MATPOWER .mat": "a.mat", "CSV folder": "a", "workbook": "a.xlsx"}
    names["pandapower JSON"] = "a.json"
    for name in names.values():
        instances.save(net, folder / name)
    objects = {"pandapower net": instances.to_pandapower(net), "networkx": instances.to_networkx(net)}
    return {label: folder / name for label, name in names.items()} | objects


def cost(source: Any) -> tuple[float, float]:
    """CPU seconds, and the peak of allocated MB in a run of its own, since tracing is slow."""
    tracemalloc.start()
    rd.load(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    rd.load(source)
    return time.process_time() - start, peak / 1e6


def main() -> None:
    sizes = [int(size) for size in sys.argv[1:]] or [2_000, 20_000]
    rows: dict[str, list[str]] = {}
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            for label, source in sources(feeder(size), Path(folder)).items():
                rows.setdefault(label, []).append("{:.2f} s, {:.1f} MB".format(*cost(source)))
    print("| format |", " | ".join(f"{size:,} buses" for size in sizes), "|")
    print("|---" * (len(sizes) + 1) + "|")
    for label, cells in rows.items():
        print(f"| {label} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
