"""The best settings of the controls on one tree, by the exact AC equations."""

import numpy as np
from scipy.optimize import minimize

from radialis.controls.panel import Settings
from radialis.job import Job
from radialis.network import Mask
from radialis.network.model import Floats
from radialis.powerflow import Score


def dispatch(job: Job, closed: Mask, start: Settings = (), steps: bool = True) -> tuple[Settings, Score]:
    """A local optimum near `start`, with its `job.score`. Without `steps`, stepped controls are held."""
    panel = job.controls
    assert panel is not None
    free = ~panel.is_step & (panel.low < panel.high)

    def merit(values: Floats) -> float:
        score = job.score(closed, tuple(values))
        return score.objective + 1e6 * score.violation if score.solved else 1e12

    def finished(values: Floats) -> Floats:
        def at(shares: Floats) -> Floats:
            moved = values.copy()
            moved[free] = np.clip(
                panel.low[free] + shares * (panel.high - panel.low)[free], panel.low[free], panel.high[free]
            )
            return moved

        shares = (values - panel.low)[free] / (panel.high - panel.low)[free]
        bounds = [(0, 1)] * len(shares)
        return (
            at(minimize(lambda x: merit(at(x)), shares, method="Nelder-Mead", bounds=bounds).x)
            if free.any()
            else values
        )

    best = finished(np.clip(panel.values(start), panel.low, panel.high))
    for n in np.flatnonzero(panel.is_step & steps):
        trials = (
            np.where(np.arange(len(best)) == n, step, best)
            for step in np.arange(panel.low[n], panel.high[n] + 1)
        )
        best = min(map(finished, trials), key=merit)
    return tuple(best.tolist()), job.score(closed, tuple(best.tolist()))
