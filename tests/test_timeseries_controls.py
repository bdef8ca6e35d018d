"""Controls at each step of a time series."""

import numpy as np
import pandas as pd
import pytest

import radialis as rd
from radialis.controls import Capacitor

SUN = [0.0, 0.5, 1.0]
PROFILES = pd.DataFrame({"load": [1.0, 0.6, 0.2], "gen": SUN})
CONTROLS = ["curtailment=2", Capacitor("bank", 2, 200, 2)]


@pytest.fixture(scope="module")
def net():
    branches = {"from_bus": [0, 1, 0], "to_bus": [1, 2, 2], "r_pu": [0.02, 0.02, 0.025], "x_pu": 0.01}
    buses = {"is_source": [1, 0, 0], "vset_pu": [1, np.nan, np.nan], "gen_mw": [0, 0, 3], "vmax_pu": 1.04}
    loads = {"load_mw": [0, 0.5, 0.5], "load_mvar": [0, 0.4, 0.1]}
    ids = {"bus_ids": (1, 2, 3), "branch_ids": (1, 2, 3)}
    return rd.Network(base_mva=1, closed=[1, 1, 0], **ids, **branches, **buses, **loads)


def test_each_steps_settings_give_its_figures(net, tmp_path):
    study = rd.timeseries(net, PROFILES, step="2h", controls=CONTROLS, workers=1)
    settings = study.settings.set_index(["policy", "time_step", "name"])
    for row in study.steps.itertuples():
        p_kw = settings.p_kw[row.policy, row.step, "bus:3"]
        steps, load = settings.step[row.policy, row.step, "bank"], PROFILES["load"][row.step]
        there = net.replace(
            load_mw=load * net.load_mw,
            load_mvar=load * net.load_mvar,
            gen_mw=[0, 0, p_kw / 1000],
            shunt_pu=[0, 0.2j * steps, 0],
        )
        checked = rd.evaluate(there, study.configurations.open_branches[row.configuration])
        assert checked.loss_kw == pytest.approx(row.loss_kw)
        assert row.curtailed_kw == pytest.approx(3000 * SUN[row.step] - p_kw)
        assert row.policy == "present" or (checked.status == "feasible" and row.curtailed_kw >= 0)
    summary = study.summary
    assert summary.status.to_dict() == {"present": "infeasible"} | dict.fromkeys(summary.index[1:], "feasible")
    assert 0 < summary.curtailed_kwh["free"] < summary.curtailed_kwh["no_switching"]
    assert summary.objective_kwh["free"] == pytest.approx(
        summary.energy_kwh["free"] + 2 * summary.curtailed_kwh["free"]
    )
    rd.save_report(study, tmp_path / "study.html")
    assert "Curtailment under each policy" in (tmp_path / "study.html").read_text()


def test_a_checkpoint_belongs_to_its_controls(net, tmp_path):
    options = {"checkpoint": tmp_path / "kept", "workers": 1, "pool_size": 6}
    first, again = (rd.timeseries(net, PROFILES[2:], controls=CONTROLS, **options) for _ in range(2))
    assert first.settings.equals(again.settings)
    for controls in (None, "curtailment"):
        with pytest.raises(rd.InputError, match="different set of controls"):
            rd.timeseries(net, PROFILES[2:], controls=controls, **options)


def test_a_method_without_controls_refuses(net):
    with pytest.raises(rd.InputError, match="merlin cannot take controls"):
        rd.timeseries(net, PROFILES, controls=CONTROLS, method="merlin")
