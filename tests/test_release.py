"""Programs written against a release still run, and what it stored still opens."""

import io
import json
import shutil

import pandas as pd
import pytest
import release
from data import assert_same

import radialis as rd

each_release = pytest.mark.parametrize("record", sorted(release.RECORDS.iterdir()), ids=lambda path: path.name)

# `relaxations` has one more row by default, after the others.
GROWN_DEFAULTS = {
    "'qp,socp,milp'": "'qp,socp,milp,chains'",
    "('qp', 'socp', 'milp')": "('qp', 'socp', 'milp', 'chains')",
}


def breaks(old, new):
    """What a program written for the interface `old` would miss in `new`."""
    for name, facts in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        for key, was in facts.items():
            now = new[name].get(key)
            if now is None and was is not None:
                kept = False
            elif key == "parameters":
                kept = takes_the_same_calls(was, now)
            else:
                kept = set(was) <= set(now) if key == "includes" else was == now
            if not kept:
                yield f"{name}: {key} was {was}, and is {now}"


def takes_the_same_calls(old, new):
    old_positions, new_positions = ([p for p in side if "positional" in p[1]] for side in (old, new))
    return (
        [p for p in new if p in old] == old
        and new_positions[: len(old_positions)] == old_positions
        and all(len(p) == 3 or p[1].startswith("var_") for p in new if p not in old)
    )


@each_release
def test_the_interface_has_only_grown(record):
    pytest.importorskip("matplotlib")
    pinned = (record / "interface.json").read_text()
    for was, now in GROWN_DEFAULTS.items():
        pinned = pinned.replace(was, now)
    assert list(breaks(json.loads(pinned), release.interface())) == []


@pytest.mark.parametrize(
    ("later", "allowed"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=0, *, e=0, c=2, **more: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (None, False),
    ],
)
def test_additions_pass_and_changes_do_not(later, allowed):
    old = release._describe("f", lambda a, b=1, *, c=2: 0)
    assert allowed != any(breaks(old, release._describe("f", later) | {"g": {}}))
    assert list(breaks(old, {})) == ["f is gone"]


@each_release
@pytest.mark.parametrize("name", ["tables", "tables.xlsx"])
def test_network_tables_open_whole(record, name):
    if name.endswith(".xlsx"):
        pytest.importorskip("openpyxl")
    net, written = rd.load(record / name), release.network()
    assert_same(net, written)
    assert (net.name, net.warnings) == (written.name, written.warnings)


def assert_holds(now, stored, place):
    if isinstance(stored, dict):
        for key in stored:
            assert_holds(now[key], stored[key], f"{place}.{key}")
    elif isinstance(stored, list):
        for item, stored_item in zip(now, stored, strict=True):
            assert_holds(item, stored_item, place)
    else:
        assert type(now) is type(stored), place
        assert now == (pytest.approx(stored, rel=1e-6, abs=1e-8) if type(now) is float else stored), place


@each_release
@pytest.mark.parametrize("name", release.RESULTS)
def test_result_json_keeps_each_key_and_its_meaning(record, name):
    stored, now = json.loads((record / name).read_text()), release.RESULTS[name]().to_dict()
    for effort in ("runtime_s", "power_flows", "estimates"):
        assert type(now[effort]) is type(stored.pop(effort))
    assert_holds(now, stored, name)


@each_release
@pytest.mark.parametrize("name", release.STUDIES)
def test_a_checkpoint_resumes_with_nothing_left_to_do(record, name, tmp_path):
    copy, tasks = shutil.copy(record / name, tmp_path), []
    steps = release.study(name, copy, on_progress=lambda *task: tasks.append(task)).steps
    assert tasks == []
    stored = pd.read_csv((record / name).with_suffix(".csv"))
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(steps.to_csv()))[stored.columns], stored)
