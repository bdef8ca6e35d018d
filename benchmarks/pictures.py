"""The pictures of the README and of docs/pictures.md.

python benchmarks/pictures.py [FOLDER]
"""

import io
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import radialis as rd

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"


def save(figure: Figure, path: Path) -> None:
    """With a palette, which keeps the file small."""
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=120)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def before_and_after(result: rd.Result, size: tuple[float, float]) -> Figure:
    figure = Figure(size, layout="constrained")
    for ax, state in zip(figure.subplots(1, 2), ("before", "after"), strict=True):
        rd.plot.network(result, ax, state=state)
    return figure


def main(folder: Path) -> None:
    import pandapower.networks

    save(before_and_after(rd.solve("case33bw"), (12, 3.8)), folder / "case33bw.png")
    real = rd.solve(pandapower.networks.mv_oberrhein(), "anneal")
    save(before_and_after(real, (12, 6.2)), folder / "mv_oberrhein.png")
    result = rd.solve("case136ma")
    save(before_and_after(result, (13, 6.2)), folder / "case136ma.png")

    figure = Figure((12, 9), layout="constrained")
    axes = iter(figure.subplots(3, 2).ravel())
    rd.plot.voltages(result, next(axes))
    rd.plot.convergence(result, next(axes))
    table = rd.compare("case118zh", "merlin,baran,salkuti,montoya,khalil,jakus,anneal", runs=3, workers=1)
    rd.plot.methods(table, next(axes))
    rd.plot.relaxations(rd.compare_relaxations("case16ci"), next(axes))
    rd.plot.pareto(rd.pareto("case70da", method="anneal", limits=False, workers=1), next(axes))
    rd.plot.pareto(rd.pareto("case33bw", "operations"), next(axes))
    save(figure, folder / "charts.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else IMAGES)
