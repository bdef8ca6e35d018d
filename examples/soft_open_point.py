"""A soft open point: two converters, back to back in place of a tie, chosen together with the switching."""

import pyomo.environ as pyo

import radialis as rd

ends = [rd.controls.Injection(f"end {bus}", bus, (-500, 500), (-500, 500), max_kva=500) for bus in (18, 33)]
model = rd.formulations.build("case33bw", "socp", controls=ends)

model.closed[36].fix(0)  # the tie between those buses
model.back_to_back = pyo.Constraint(expr=model.control_p_mw["end 18"] + model.control_p_mw["end 33"] == 0)

result = rd.solve_model(model)
print(result)
