"""Whatever a user does to a built model, each claim agrees with enumeration or is withheld."""

import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import best_of, random_network, solutions
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import radialis as rd

NAMES = (
    "deviation", "square", "tangents", "v_closed", "feeds", "cell_supplied", "changed", "cost", "p", "ell",
    "current", "direction", "loss_kw", "_radialis_scratch", "mine",
)  # fmt: skip


def claims_nothing(result):
    return result.status in ("feasible", "no_solution") and (result.objective_bound, result.gap) == (None, None)


def inject(model, row, amount):
    row.set_value(row.body + amount / model.mw_per_unit == row.upper)


class Editor:
    """Each addition also narrows `allowed`, the enumerated configurations that meet it."""

    def __init__(self, net, model, rng):
        self.net, self.m, self.rng = net, model, rng
        self.closed, self.v, self.reduced = model.closed, model.v, model.name == "chains"
        self.allowed = [s for s in solutions(net) if s.feasible]
        self.value = lambda s: s.loss_kw

    def branches(self):
        """One that the best answer so far has open, and another."""
        best = min(self.allowed, key=self.value, default=None)
        first = int(self.rng.choice(best.open_branches if best else self.net.branch_ids))
        return first, int(self.rng.choice([k for k in self.net.branch_ids if k != first]))

    def keep(self, condition):
        self.allowed = [s for s in self.allowed if condition(s)]

    def fixing(self):
        k, _ = self.branches()
        self.closed[k].fix(1)
        self.keep(lambda s: s.closed[k - 1])

    def voltage_bound(self):
        bus = self.net.n_buses - 1
        level = np.median([s.vm[bus] for s in self.allowed] or [1]) + 1e-4
        self.v[bus].setub(min(level**2, self.v[bus].ub))
        self.keep(lambda s: s.vm[bus] <= level)

    def name(self):
        k, variable = self.branches()[0], pyo.Var(bounds=(0, 0.5))
        setattr(self.m, str(self.rng.choice(NAMES)), variable)
        self.m.named = pyo.Constraint(expr=variable >= 1 - self.closed[k])
        self.keep(lambda s: s.closed[k - 1])

    def row_among_ours(self):
        k, _ = self.branches()
        (self.m.in_range if self.reduced else self.m.same_angle).add(self.closed[k] >= 1)
        self.keep(lambda s: s.closed[k - 1])

    def disjunction(self):
        a, b = self.branches()
        self.m.either = Disjunction(expr=[[self.closed[a] == 1], [self.closed[a] == 0, self.closed[b] == 0]])
        self.keep(lambda s: s.closed[a - 1] or not s.closed[b - 1])

    def logic(self):
        a, b = self.branches()
        self.m.shut = pyo.BooleanVar([a, b])
        for k in (a, b):
            self.m.shut[k].associate_binary_var(self.closed[k])
        self.m.logic = pyo.LogicalConstraint(expr=self.m.shut[b].implies(self.m.shut[a]))
        self.keep(lambda s: s.closed[a - 1] or not s.closed[b - 1])

    def complementarity(self):
        a, b = self.branches()
        self.m.pair = Complementarity(expr=complements(1 - self.closed[a] >= 0, self.closed[b] >= 0))
        self.keep(lambda s: s.closed[a - 1] or not s.closed[b - 1])

    def objective(self):
        k, _ = self.branches()
        self.m.fee = pyo.Var(bounds=(0, 9))
        self.m.paid = pyo.Constraint(expr=self.m.fee >= 3 * (1 - self.closed[k]))
        self.m.objective.expr += self.m.fee - 500
        self.value = lambda s: s.loss_kw + 3 * (not s.closed[k - 1]) - 500

    def generator(self):
        self.m.output = pyo.Var(bounds=(0, 0.3))
        row = self.balance()
        row.set_value(row.body + self.m.output == row.upper)

    def balance(self):
        return self.m.balance[1] if self.reduced else self.m.p_balance[self.net.n_buses - 1]

    def source_voltage(self):
        self.v[0].fix(1.05**2)

    def widening(self):
        self.v[self.net.n_buses - 1].setlb(0.01)

    def deactivation(self):
        self.balance().deactivate()

    def removal(self):
        self.m.del_component("balance" if self.reduced else "q_balance")

    def domain(self):
        self.closed[self.branches()[0]].domain = pyo.UnitInterval


ADDITIONS = (
    "fixing",
    "voltage_bound",
    "name",
    "row_among_ours",
    "disjunction",
    "logic",
    "complementarity",
    "objective",
)
CHANGES = ("generator", "source_voltage", "widening", "deactivation", "removal", "domain")
OPTIONS = (
    ("highs", {"mip_abs_gap": 5.0}), ("highs", {"objective_bound": 1.0}), ("scip", {"limits/gap": 0.5}),
    ("scip", {"numerics/feastol": 1e-3}), ("cbc", {"increment": 5}), ("cbc", {"log": 0, "ratioGap": 0.3}),
)  # fmt: skip


@pytest.mark.parametrize("seed", range(62))
def test_random_edits_never_give_a_false_claim(seed):
    rng, net = np.random.default_rng(seed), random_network(seed, n=7, loops=2)
    solver, options = OPTIONS[seed // 4 % len(OPTIONS)] if seed % 4 == 1 else (None, None)
    if solver == "cbc" and not shutil.which("cbc"):
        pytest.skip("needs CBC")
    if seed < 48:
        strength = rng.choice(["strong", "textbook"])
        model = rd.formulations.build(net, ("socp", "milp")[seed % 2], strength=strength)
    else:
        model = rd.formulations.build(net, "chains", keep_buses=[net.n_buses - 1])
        solver = "highs" if seed % 4 == 3 else solver
    model = model.clone() if rng.random() < 0.3 else model
    editor = Editor(net, model, rng)
    edits = [
        *rng.choice(ADDITIONS, rng.integers(1, 4), replace=False),
        *rng.choice(CHANGES, int(seed % 3 == 0)),
    ]
    for edit in edits:
        getattr(editor, edit)()
    before = set(model.component_map())
    result = rd.solve_model(model, solver, solver_options=options, warm_start=(None, False)[rng.integers(2)])

    assert set(model.component_map()) == before
    if edits[-1] in CHANGES:
        assert claims_nothing(result) and any("textbook" in w or "as it stands" in w for w in result.warnings)
        return
    least = min(map(editor.value, editor.allowed), default=np.inf)
    if options is None:
        assert result.status == ("optimal" if editor.allowed else "infeasible")
    assert result.status != "infeasible" or not editor.allowed
    assert result.objective_bound is None or result.objective_bound <= least + 1e-6 * abs(least)
    if result.status in ("optimal", "feasible"):
        (answer,) = (s for s in editor.allowed if s.open_branches == result.open_branches)
        assert result.objective_value == pytest.approx(editor.value(answer), rel=1e-4)
        assert result.status == "feasible" or result.objective_value == pytest.approx(least, rel=1.1e-4)


@pytest.mark.parametrize("strength", ["strong", "textbook"])
def test_a_generator_in_a_balance_row(strength):
    net = random_network(3, [], n=8, loops=2)
    model = rd.formulations.build(net, strength=strength)
    model.output = pyo.Var(bounds=(0.9, 0.9))
    inject(model, model.p_balance[7], model.output)
    result = rd.solve_model(model)
    assert claims_nothing(result) and "p_balance[7] was rewritten" in result.warnings[0]
    if strength == "strong":
        assert result.model_bound is None and 'strength="textbook"' in result.warnings[0]
        return
    best = best_of(net.replace(gen_mw=0.9 * (np.arange(8) == 7)))
    assert best.vm.max() > 1  # which a ceiling derived from the loads would forbid
    assert result.open_branches == best.open_branches
    assert (result.model_objective, result.model_bound) == pytest.approx((best.loss_kw,) * 2, rel=2e-3)
    assert f"Model objective {result.model_objective:.6g} (the solver's bound" in str(result)


def test_the_textbook_form_takes_another_source_voltage_and_wider_limits():
    net = random_network(3, [], n=8, loops=2)
    model = rd.formulations.build(net, strength="textbook", vmin_pu=0.999, vmax_pu=1.0)
    model.v[0].fix(1.05**2)
    for bus in range(1, 8):
        model.v[bus].bounds = (0.8, 1.2)
    best = best_of(net.replace(vset_pu=1.05 * net.vset_pu))
    assert rd.solve_model(model).model_objective == pytest.approx(best.loss_kw, rel=1e-3)


def test_the_textbook_bounds_do_not_follow_the_loads():
    net, found = rd.load("case33bw"), []
    for factor in (0.5, 1.5):
        model = rd.formulations.build(net.replace(load_mw=factor * net.load_mw), strength="textbook")
        powers = [limit * model.mw_per_unit.value for v in model.p.values() for limit in v.bounds]
        found.append([*powers, *(limit for v in model.v.values() for limit in v.bounds)])
    assert found[0] == pytest.approx(found[1], rel=1e-5)
    assert model.v[2].bounds == pytest.approx((0.9**2, 1.1**2))


def test_a_tightened_row_keeps_the_proof_and_a_loosened_one_does_not():
    net = random_network(3, [], n=8, loops=2).replace(imax_from_pu=3.0, imax_to_pu=3.0)
    branch = next(k for k in net.branch_ids if not net.closed[k - 1] and best_of(net).closed[k - 1])
    for factor in (1e-8, 2):
        model = rd.formulations.build(net, strength="textbook")
        row = model.tail_rating[branch, 1]
        row.set_value(row.body <= factor * row.ub)
        result = rd.solve_model(model)
        assert claims_nothing(result) if factor > 1 else result.status == "optimal"
        assert (branch in result.open_branches) == (factor < 1)


def test_a_transformed_model_gets_its_values_back():
    model = rd.formulations.build("case16ci")
    model.either = Disjunction(expr=[[model.closed[7] == 1], [model.closed[8] == 1]])
    result = rd.solve_model(model)
    assert [k for k in model.closed if model.closed[k].value < 0.5] == result.open_branches != [7, 8, 16]
    assert model.either.active and sum(d.indicator_var.value for d in model.either.disjuncts) == 1


def test_an_arc_is_honoured_and_what_cannot_be_transformed_is_refused_by_name():
    model = rd.formulations.build("case16ci")
    model.a, model.b = Port(initialize={"x": model.closed[7]}), Port(initialize={"x": model.closed[1]})
    model.pipe = Arc(source=model.a, destination=model.b)
    model.closed[1].fix(1)
    assert 7 not in rd.solve_model(model).open_branches
    model.free = pyo.Var()
    model.either = Disjunction(expr=[[model.free >= 1], [model.free <= 0]])
    with pytest.raises(rd.InputError, match=r"gdp\.bigm cannot transform either"):
        rd.solve_model(model)


class TestSeveralPeriods:
    net = random_network(3, [], n=6, loops=2)

    def study(self):
        return rd.timeseries(self.net, [1.0, 1.0], operation_cost_kwh=0, workers=1)

    def test_a_special_ordered_set_is_honoured(self):
        study, best = self.study(), best_of(self.net)
        a, b = [k for k in self.net.branch_ids if best.closed[k - 1]][-2:]
        model = study.build_model()
        model.one = pyo.SOSConstraint(var=model.period[1].closed, index=[a, b], sos=1)
        second = min(s.loss_kw for s in solutions(self.net) if not (s.closed[a - 1] and s.closed[b - 1]))
        row = study.solve_model(model).summary.loc["schedule"]
        assert (row.status, row.energy_kwh) == ("optimal", pytest.approx(best.loss_kw + second, rel=1e-4))

    @pytest.mark.parametrize("strength", ["strong", "textbook"])
    def test_a_changed_row_withholds_the_bound(self, strength):
        study = self.study()
        model = study.build_model(strength=strength)
        model.period[1].p_balance[5].deactivate()
        solved = study.solve_model(model)
        row = solved.summary.loc["schedule"]
        assert row.status == "feasible" and np.isnan(row.bound_kwh)
        assert any("period[1].p_balance[5]" in warning for warning in solved.warnings)
