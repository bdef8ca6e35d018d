"""What each relaxation costs: python examples/compare_relaxations.py [CASE]"""

import sys

import radialis as rd

table = rd.compare_relaxations(sys.argv[1] if len(sys.argv) > 1 else "case16ci", radialities=["parent", "flow"])
table["root_gap"] = 1 - table["continuous_bound_kw"] / table["loss_kw"]
columns = [
    "formulation",
    "strength",
    "radiality",
    "constraints",
    "root_gap",
    "model_error",
    "nodes",
    "runtime_s",
]
print(table[columns].to_string(index=False, float_format="{:.4f}".format))
