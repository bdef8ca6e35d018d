"""What users are told about VeraGrid where it is not at hand."""

import sys

import pytest

import radialis as rd


@pytest.mark.parametrize("name", ["grid.veragrid", "grid.RAW", "grid.dgs", "grid.xml", "grid.json"])
def test_the_missing_extra_is_named(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "VeraGridEngine", None)
    (tmp_path / name).write_text('{"version": "3", "software": "VeraGrid"}')
    with pytest.raises(rd.RadialisError, match=r"\[veragrid\]"):
        rd.load(tmp_path / name)


def test_a_gridcal_object_gets_a_way_forward():
    with pytest.raises(rd.InputError, match=r"save_file\(grid, 'grid.gridcal'\)"):
        rd.load(type("MultiCircuit", (), {})())


def test_only_a_grid_from_veragrid_is_written_back_to_it(tmp_path):
    result = rd.evaluate(rd.load("case33bw"))
    for write in (result.to_veragrid, lambda: result.save(tmp_path / "out.veragrid")):
        with pytest.raises(rd.InputError, match="did not come from VeraGrid"):
            write()
    assert not list(tmp_path.iterdir())
