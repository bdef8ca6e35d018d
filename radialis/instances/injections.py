"""The loads and generators of a network, one by one, for matching against profiles."""

from typing import Any

import numpy as np

from radialis.instances.origin import origin_of
from radialis.instances.pandapower.writer import PandapowerNet
from radialis.network import Network


def elements(net: Network) -> Any:
    """A DataFrame of id, name, bus (its position), kind ("load" or "gen"), p_mw, q_mvar and scaling.

    Power times scaling, summed by bus and kind, gives the network's load and generation. pandapower's
    elements have ids such as "load:3", and its storage is a load. Elsewhere the id is the bus's.
    """
    import pandas as pd

    if origin := origin_of(net, PandapowerNet):
        return origin.elements.copy()
    rows = [
        (net.bus_ids[i], net.bus_names[i], i, kind, p[i], q[i], 1.0)
        for kind, p, q in (("load", net.load_mw, net.load_mvar), ("gen", net.gen_mw, net.gen_mvar))
        for i in np.flatnonzero((p != 0) | (q != 0)).tolist()
    ]
    return pd.DataFrame(rows, columns=["id", "name", "bus", "kind", "p_mw", "q_mvar", "scaling"])
