"""Networks in and out: bundled cases, MATPOWER, pandapower, SimBench, VeraGrid, plain tables and graphs."""

from radialis.instances.bundled import cases
from radialis.instances.injections import elements
from radialis.instances.loading import load
from radialis.instances.pandapower.simbench import simbench_profiles
from radialis.instances.saving import (
    check_destination,
    save,
    save_tables,
    to_networkx,
    to_pandapower,
    to_veragrid,
)
from radialis.instances.sheets import check_frame_destination, read_table, write_frame

__all__ = [
    "cases",
    "check_destination",
    "check_frame_destination",
    "elements",
    "load",
    "read_table",
    "save",
    "save_tables",
    "simbench_profiles",
    "to_networkx",
    "to_pandapower",
    "to_veragrid",
    "write_frame",
]
