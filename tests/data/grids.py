"""`pandapower.runpp` as the judge of a result."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

SERIES = ("line", "trafo", "trafo3w", "impedance")


def assert_matches_runpp(result, grid, by_id=True):
    pp.runpp(grid, numba=False, tolerance_mva=1e-9)
    loss = sum(grid[f"res_{table}"]["pl_mw"].sum() for table in SERIES)
    loss += grid.res_switch.reindex(columns=["p_from_mw", "p_to_mw"])[grid.switch["z_ohm"] > 0].sum().sum()
    assert result.loss_kw == pytest.approx(1000 * loss, rel=1e-6)
    voltages = result.buses["vm_pu"].reindex(grid.bus.index)
    np.testing.assert_allclose(voltages, grid.res_bus["vm_pu"], atol=1e-7)
    for table in ("line", "trafo") if by_id else ():
        allowed = grid[table].get("max_loading_percent", pd.Series(np.nan, grid[table].index)).fillna(100)
        theirs = (grid[f"res_{table}"]["loading_percent"] / allowed).rename(lambda k, t=table: f"{t}:{k}")
        ours = result.branches["loading"]
        both = theirs.index.intersection(ours.index)
        np.testing.assert_allclose(ours[both], theirs[both].fillna(0), atol=1e-6)


def changed_cells(first, second):
    """(table, index, column) wherever the input tables of two nets differ."""
    found = set()
    for name, table in first.items():
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_")):
            differs = table.compare(second[name])
            for column in differs.columns.unique(0):
                found |= {(name, index, column) for index in differs[column].dropna(how="all").index}
    return found
