"""What a release promises: its public interface, and a sample of each stored format.

`python tests/release.py` records both, from the radialis that Python imports, in a new folder
`tests/data/released/VERSION`. A record is never edited: the tests hold later code to it.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
from typer.main import get_command

import radialis as rd
from radialis.cli import app
from radialis.methods.registry import METHODS, method_function
from radialis.network import Switch

RECORDS = Path(__file__).with_name("data") / "released"
NAN, INF = np.nan, np.inf


def interface():
    """A description of each public name, method, command and flag."""
    found = {}
    for module in (rd, rd.formulations, rd.solvers, rd.plot):
        found[f"{module.__name__}.__all__"] = {"includes": sorted(module.__all__)}
        for name in module.__all__:
            found |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    for name in METHODS:
        found[f"method {name}"] = {"parameters": _parameters(method_function(name))[1:]}
    program = get_command(app)
    found |= _describe_command("$ radialis", program)
    for name, command in program.commands.items():
        found |= _describe_command(f"$ radialis {name}", command)
    return found


def _describe(name, thing):
    if inspect.isfunction(thing):
        return {name: {"parameters": _parameters(thing)}}
    if not inspect.isclass(thing):
        return {name: {}}
    found = {name: {"includes": [base.__name__ for base in thing.__mro__]}}
    if dataclasses.is_dataclass(thing):
        found[name]["parameters"] = _parameters(thing)
        found |= {f"{name}.{field.name}": {"is": "attribute"} for field in dataclasses.fields(thing)}
    for member in () if issubclass(thing, Exception) else dir(thing):
        if inspect.isroutine(value := getattr(thing, member)) and callable(value):
            found[f"{name}.{member}"] = {"parameters": _parameters(value)} if member[0] != "_" else {}
        else:
            found[f"{name}.{member}"] = {"is": "attribute"}
    return {key: value for key, value in found.items() if "._" not in key}


def _parameters(function):
    """[name, kind, default], without a default where there is none."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _describe_command(name, command):
    found, position = {name: {"required": sum(p.required for p in command.params)}}, 0
    for p in command.params:
        facts = {"required": p.required, "values": p.nargs, "repeats": p.multiple}
        facts["default"] = None if p.required else repr(p.default)
        if p.param_type_name == "argument":
            position += 1
            found[f"{name} argument {position}"] = facts
        else:
            found |= {f"{name} {flag}": facts | {"sets": True if p.is_flag else "value"} for flag in p.opts}
            found |= {f"{name} {flag}": facts | {"sets": False} for flag in p.secondary_opts}
    return found


def network():
    """Uses every column. A checkpoint knows its network by the bytes, so nothing here is computed."""
    net = rd.Network(
        name="Mühle",
        base_mva=2.0,
        bus_ids=(10, 20, 5, 40, 30, 7),
        bus_names=("Grid", "Café", "=1+1", "St John's", "a, b", ""),
        base_kv=[110, 20, 20, 20, 20, 20],
        is_source=[True, False, False, False, False, False],
        vset_pu=[1.02, NAN, NAN, NAN, NAN, NAN],
        angle_deg=[5, 0, 0, 0, 0, 0],
        load_mw=[0, 0.25, 0.75, 0.5, 0.625, 0.375],
        load_mvar=[0, 0.125, 0.25, 0.125, 0.25, 0.0625],
        gen_mw=[0, 0, 0, 0.125, 0, 0],
        gen_mvar=[0, 0, 0, 0.03125, 0, 0],
        shunt_pu=[0, 0, 0.001 + 0.02j, 0, 0, 0],
        vmin_pu=[0, 0.9, 0.9, 0.9, 0.95, 0.9],
        vmax_pu=[INF, 1.1, 1.1, 1.1, 1.05, 1.1],
        qmin_mvar=[-3, -INF, -INF, -INF, -INF, -INF],
        qmax_mvar=[4, INF, INF, INF, INF, INF],
        priority=[1, 1, 3, 1, 0.5, 1],
        x_coord=[0, 1, 2, 3, 2.5, 1.5],
        y_coord=[0, 0, 1, 0.5, -1, -1],
        branch_ids=(1, 2, 3, 4, 5, 6, 9),
        branch_names=("Transformer", "École", "", "", "", "Tie", "@tie"),
        from_bus=[0, 1, 2, 3, 4, 1, 1],
        to_bus=[1, 2, 3, 4, 5, 5, 3],
        r_pu=[0.002, 0.012, 0.02, 0.015, 0.01, 0.014, 0.03],
        x_pu=[0.02, 0.01, 0.015, 0.012, 0.008, 0.011, 0.02],
        y_from_pu=[0.0005 - 0.001j, 0.002j, 0, 0, 0, 0.001j, 0],
        y_to_pu=[0.0004 - 0.001j, 0.002j, 0, 0, 0, 0.001j, 0],
        y_open_from_pu=[0, 0, 0, 0, 0, 0.002j, 0],
        y_open_to_pu=[0, 0.004j, 0, 0, 0, 0, 0],
        tap=[0.99, 1, 1, 1, 1, 1, 1],
        shift_deg=[30, 0, 0, 0, 0, 0, 0],
        imax_from_pu=[2, 1.125, INF, INF, INF, 1, INF],
        imax_to_pu=[2.5, 1.125, INF, INF, INF, 1, INF],
        is_transformer=[True, False, False, False, False, False, False],
        switchable=[False, True, True, True, True, True, True],
        closed=[True, True, True, True, True, False, False],
    )
    return net.replace(switches=(*net.switches[:-1], (Switch("S1", "North gate"), Switch("S2", ""))))


RESULTS = {
    "solved.json": lambda: rd.solve(network(), "morton"),
    "evaluated.json": lambda: rd.evaluate(network().with_limits(vmin_pu=0.98)),  # breaks the limit
}
STUDIES = {
    "enumerated.sqlite": {},
    "searched.sqlite": {"pool_size": 3, "max_operations": 4},
}


def study(name, checkpoint, **more):
    return rd.timeseries(
        network(), [0.5, 1.0, 0.25], step="1h", checkpoint=checkpoint, workers=1, **STUDIES[name], **more
    )


def record(folder):
    folder.mkdir(parents=True)
    lines = [f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in sorted(interface().items())]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, result in RESULTS.items():
        (folder / name).write_text(json.dumps(result().to_dict(), indent=1) + "\n")
    for name in ("tables", "tables.xlsx"):
        rd.evaluate(network()).save(folder / name)
    for name in STUDIES:
        study(name, folder / name).steps.to_csv((folder / name).with_suffix(".csv"), index=False)


if __name__ == "__main__":
    record(RECORDS / rd.__version__)
