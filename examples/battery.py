"""A battery in the multi-period model: it charges at night and gives that back at the evening's peak."""

import pandas as pd
import pyomo.environ as pyo

import radialis as rd

load = pd.DataFrame({"load": [0.4, 0.7, 1.0]}, index=pd.date_range("2030-01-01", periods=3, freq="8h"))
study = rd.timeseries("case16ci", load)

battery = rd.controls.Injection("battery", bus=12, p_kw=(-1000, 1000))
model = study.build_model("socp", controls=[battery])

steps = list(model.period)
model.stored_mwh = pyo.Var(steps, bounds=(0, 6))  # after each step; the day ends as it began
model.storage = pyo.Constraint(
    steps,
    rule=lambda m, t: (
        m.stored_mwh[t] == m.stored_mwh[steps[t - 1]] - study.step_hours * m.period[t].control_p_mw["battery"]
    ),
)

solved = study.solve_model(model)
print(solved)
print(solved.settings[["time", "p_kw"]])
