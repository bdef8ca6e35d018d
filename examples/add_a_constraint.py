"""Add constraints of your own to the cone model, and still get a proven, AC-checked answer."""

import pyomo.environ as pyo

import radialis as rd

net = rd.load("case33bw")
model = rd.formulations.build(net, "socp")

model.keep_7 = pyo.Constraint(expr=model.closed[7] == 1)
model.two_ties_at_most = pyo.Constraint(expr=sum(model.closed[k] for k in net.open_branches) <= 2)
model.hospital = pyo.Constraint(expr=model.v[18] >= 0.94**2)  # v is the squared voltage

result = rd.solve_model(model, solver="scip")
print(result)
print(f"Bus 18 is at {result.buses.loc[18, 'vm_pu']:.4f} pu.")
