"""General constraints, against answers that are known in closed form or planted."""

import json

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

from experiments.constrained.scale import planted
from helpers import DEVICES, SHARED, f64, needs_shared, read_rows
from specgrad.deterministic import (
    Constraint,
    ball,
    compare,
    fit_module,
    load_sif,
    minimize,
    scipy_method,
)
from specgrad.errors import InputError
from specgrad.frontdoors import constrained_auto
from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.subproblem import Subproblem

# An option of auto's asks for its limited memory, and so for the classic solver.
WAYS = {"dense": {}, "interior": {}, "auto": {"memory": 20}, "spg": {"method": "spg"}}
each_way = pytest.mark.parametrize("way", WAYS, indirect=True)
each_solver = pytest.mark.parametrize("way", ["dense", "interior", "auto"], indirect=True)
HS71 = f64([1, 4.74299964, 3.82114998, 1.37940829])
SUM = Constraint(torch.sum, upper=2)


@pytest.fixture
def way(request, monkeypatch):
    """The options for a solver, which gets no help from another."""
    if request.param == "interior":
        monkeypatch.setattr(constrained_auto, "DENSE_VARIABLES", 0)
    monkeypatch.setattr(constrained_auto, "_FAILURES", ())
    return WAYS[request.param]


def squares(x):
    return x.square().sum()


def distance(x):
    return squares(x - x.new_tensor([1, 2]))


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def solve_hs71(product=25, length=40, **options):
    rows = [Constraint(torch.prod, product), Constraint(squares, length, length)]
    return minimize(hs71, f64([1, 5, 5, 1]), bounds=(1, 5), constraints=rows, **options)


@each_solver
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("u", "f", "c"), [(1, 1, 1), (1e6, 1e-8, 1e4), (1e-5, 1e8, 1e-6)])
def test_the_answer_follows_units_and_precision(way, dtype, u, f, c):
    def seen_within_bounds(x):
        assert ((x / u > 1 - 1e-6) & (x / u < 5 + 1e-6)).all()
        return f * hs71(x / u)

    rows = [
        Constraint(lambda x: c * (x / u).prod(), 25 * c),
        Constraint(lambda x: squares(x / u), 40, 40),
    ]
    x0 = torch.tensor([1, 5, 5, 1], dtype=dtype) * u
    r = minimize(seen_within_bounds, x0, bounds=(u, 5 * u), constraints=rows, **way)
    assert r.success and r.x.dtype == dtype
    assert (r.x / u - HS71).abs().max() < (1e-5 if dtype == torch.float64 else 1e-2)


@each_way
def test_a_multiplier_is_the_fall_of_f_as_its_bound_rises(way):
    r, h = solve_hs71(**way), 1e-4
    falls = [(r.fun - solve_hs71(*bounds).fun) / h for bounds in ((25 + h, 40), (25, 40 + h))]
    assert [float(y) for y in r.constraint_multipliers] == pytest.approx(falls, rel=1e-3)
    assert falls[0] < 0 < falls[1] and r.multipliers[0][0] > 1


@each_way
@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_tol_bounds_the_violation_and_the_kkt_residual(way, tol):
    r = solve_hs71(tol=tol, **way)
    x, (a, b) = r.x.requires_grad_(), r.constraint_multipliers
    (g,) = torch.autograd.grad(hs71(x) + a * x.prod() + b * squares(x), x)
    assert r.success and ((x - g).clamp(1, 5) - x).abs().max() <= 1.01 * tol
    assert max(25 - x.prod(), abs(squares(x) - 40)) <= tol


@each_way
def test_an_infeasible_problem_names_its_worst_constraint(way):
    far = Constraint(lambda x: x, lower=f64([0, 3]), name="far")
    r = minimize(squares, f64([0.3, 0.1]), bounds=(0, 1), constraints=[SUM, far], **way)
    assert r.status == "infeasible" and "entry 1 of the constraint 'far'" in r.message
    assert r.violation == pytest.approx(2)
    never = Constraint(squares, upper=-1)
    assert minimize(torch.sum, f64([3, 1]), constraints=never, **way).status == "infeasible"


@each_solver
def test_unbounded_means_along_the_constraints(way):
    line = Constraint(lambda x: x[0] - 2 * x[1], 1, 1)
    assert minimize(torch.sum, f64([3, 1]), constraints=line, **way).status == "unbounded"
    clash = [Constraint(lambda x: x[0], upper=1), Constraint(lambda x: x[0], lower=2)]
    assert minimize(lambda x: x[1], f64([0, 0]), constraints=clash, **way).status == "infeasible"


@needs_shared
def test_a_fall_outside_the_constraints_is_not_unboundedness():
    """Far out, rounding x would explain the violation of 1 that lets this f fall."""
    truss = load_sif(SHARED / "sif-constrained" / "TRO3X3", evaluator="torch")
    assert minimize(truss, max_eval=2000).status != "unbounded"


def test_equations_alone_with_a_singular_root():
    rows = Constraint(lambda x: torch.stack([(x[0] - 1) ** 2, x[0] + x[1]]), 0, 0)
    r = minimize(lambda x: 0 * x.sum(), f64([3, 1]), constraints=rows, max_eval=1000)
    assert r.status in ("converged", "stalled") and r.x.tolist() == pytest.approx([1, -1], 1e-5)


@each_way
def test_an_objective_that_outruns_the_penalty(way):
    girth = Constraint(lambda x: x @ f64([1, 2, 2]), upper=72)
    r = minimize(lambda x: -x.prod(), f64([10] * 3), bounds=(0, None), constraints=girth, **way)
    assert r.success and r.x.tolist() == pytest.approx([24, 12, 12], rel=1e-5)


@each_solver
def test_redundant_equalities_and_a_start_at_a_saddle(way):
    thrice = Constraint(lambda x: (x.sum() - 2) * f64([1, 2, 3]), 0, 0)
    r = minimize(squares, f64([3, -1]), constraints=thrice, **way)
    assert r.success and r.x.tolist() == pytest.approx([1, 1])
    for x0 in (f64([1, 0, 0]), f64([0, 0, 0])):
        r = minimize(
            lambda x: x * x @ f64([3, 1, 2]), x0, constraints=Constraint(squares, 1, 1), **way
        )
        assert r.success and r.fun == pytest.approx(1)


@each_solver
def test_a_wrong_jacobian_is_no_success(way):
    wrong = Constraint(squares, upper=1, jac=lambda x: (2 * x).flip(0))
    assert not minimize(distance, f64([0.1, 0.3]), constraints=wrong, max_eval=500, **way).success


@pytest.mark.parametrize("way", ["dense", "interior"], indirect=True)
@pytest.mark.parametrize("seed", range(6))
def test_linear_programs_against_highs(seed, way):
    random = np.random.default_rng(seed)
    a, cost = random.normal(size=(12, 8)), random.normal(size=8)
    b = a @ random.uniform(size=8) + random.uniform(size=12) * (np.arange(12) > 2)
    theirs = scipy.optimize.linprog(cost, a[3:], b[3:], a[:3], b[:3], (0, 2))
    rows = Constraint(lambda x: f64(a) @ x, np.where(np.arange(12) > 2, -np.inf, b), b)
    r = minimize(lambda x: f64(cost) @ x, f64([0] * 8), bounds=(0, 2), constraints=rows)
    assert r.success and r.fun == pytest.approx(theirs.fun)
    prices = np.append(theirs.eqlin.marginals, theirs.ineqlin.marginals)
    np.testing.assert_allclose(-r.constraint_multipliers[0], prices, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_models_minimiser_against_bounded_least_squares(seed):
    random, n, m, rho = np.random.default_rng(seed), 5, 1 + seed, 30.0
    g, mu, j = random.normal(size=n), random.normal(size=m), random.normal(size=(m, n))
    low = random.normal(size=n + m) - 0.5
    high = low + random.uniform(0.1, 2, n + m)
    step = Subproblem(g, np.eye(n), j, mu, rho, low, high).minimise(random.integers(-1, 2, n + m))
    a = np.block([[np.eye(n), np.zeros((n, m))], [rho**0.5 * j, -(rho**0.5) * np.eye(m)]])
    theirs = scipy.optimize.lsq_linear(a, -np.append(g, mu / rho**0.5), (low, high), "bvls")
    np.testing.assert_allclose(np.append(step.s, step.t), theirs.x, atol=1e-7)


@pytest.mark.parametrize("device", DEVICES)
@each_way
def test_nests_keep_their_form(way, device):
    x0 = {"w": torch.zeros(2, 2, device=device), "b": torch.zeros((), device=device)}
    rows = Constraint(lambda p: {"rows": p["w"].sum(1), "b": p["b"]}, {"rows": 2}, {"b": 1})
    r = minimize(lambda p: squares(p["w"]) + (p["b"] - 3) ** 2, x0, constraints=rows, **way)
    expected = {"rows": torch.full((2,), -2.0), "b": torch.tensor(4.0)}
    assert r.success and r.x["w"].device.type == device
    close = {"atol": 2e-2, "rtol": 0, "check_device": False}
    torch.testing.assert_close(r.constraint_multipliers, [expected], **close)


def test_the_classic_solver_never_forms_the_jacobian(monkeypatch):
    monkeypatch.delattr(ConstraintValues, "jacobian")
    fun, balls, best, y = planted(60, torch.float64)
    r = minimize(fun, torch.zeros_like(best), bounds=(0, None), constraints=balls, memory=20)
    assert r.success and r.violation < 1e-9
    torch.testing.assert_close((r.x, *r.constraint_multipliers), (best, y), atol=1e-5, rtol=0)


def test_a_projection_beside_constraints():
    level = Constraint(lambda x: x[1], upper=0.6)
    r = minimize(lambda x: squares(x - 3), f64([0, 0]), project=ball(1.0), constraints=level)
    assert r.success and r.x.tolist() == pytest.approx([0.8, 0.6])


@each_way
def test_budgets_callbacks_and_history(way):
    r = solve_hs71(max_eval=5, **way)
    assert (r.status, r.nfev) == ("max_eval", 5) and "largest violation" in r.message
    r = solve_hs71(max_iter=3, history=True, **way)
    assert (r.status, r.nit, len(r.history["violation"])) == ("max_iter", 3, 4)
    assert solve_hs71(callback=lambda state: state.nit == 2, **way).nit == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"type": "eq", "fun": sum}}, "scipy_method"),
        ({"constraints": Constraint(torch.sum)}, "limits nothing"),
        ({"constraints": Constraint(lambda x: x.sum() < 1, 0)}, "not a comparison"),
        ({"constraints": Constraint(lambda x: x.detach(), 0)}, "cannot trace"),
        ({"constraints": Constraint(torch.sum, 2, 1)}, r"In constraints\[0\]"),
        ({"constraints": Constraint(torch.sin, [0, 1, 2])}, r"In constraints\[0\]"),
        ({"constraints": Constraint(torch.sum, 0, jac=torch.diag)}, r"shape \(1, 2\)"),
        ({"method": "cg_descent"}, "no general constraints"),
        (
            {"constraints": Constraint(torch.sum, 0, jac=torch.ones_like), "differentiable": True},
            "neither jac",
        ),
        ({"stop": "wolfe"}, "leave stop"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        minimize(distance, f64([0, 0]), **{"constraints": SUM} | options)


def test_a_closure_over_a_module_is_refused():
    module = torch.nn.Linear(2, 1)
    budget = Constraint(lambda _: module.weight.sum(), upper=0)
    with pytest.raises(InputError, match="cannot trace"):
        fit_module(module, lambda m: squares(m.weight), constraints=budget)


@pytest.mark.parametrize("has_jac", [False, True])
def test_scipys_three_forms_against_slsqp(has_jac):
    jac = {"jac": lambda x, _: 2 * x} if has_jac else {}
    rows = [
        scipy.optimize.NonlinearConstraint(np.prod, 25, np.inf),
        {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (40,), **jac},
        scipy.optimize.LinearConstraint(scipy.sparse.eye_array(1, 4, k=1), ub=4.5),
    ]
    ours, theirs = (
        scipy.optimize.minimize(
            hs71, [1, 4, 5, 1], method=m, bounds=[(1, 5)] * 4, constraints=rows, options={"ftol": t}
        )
        for m, t in ((scipy_method(), 1.0), ("SLSQP", 1e-12))
    )
    assert ours.success and ours.maxcv < 1e-9
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    normals = np.array([2 * ours.x, 25 / ours.x, [0, -1, 0, 0], [1, 0, 0, 0]])
    exact = np.linalg.solve(normals.T, scipy.optimize.approx_fprime(ours.x, hs71))
    np.testing.assert_allclose(ours.multipliers, exact[:3], atol=1e-4)
    if "multipliers" in theirs:  # SLSQP's are those of its last model, good for order and sign
        np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=0.05)


def from_scipy(method=None, x0=(0, 0, 0, 0), **options):
    def fun(x):
        return ((x - [1, 2, 3, 4]) ** 2).sum()

    return scipy.optimize.minimize(fun, x0, method=method or scipy_method(), **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
def test_multipliers_come_in_the_orders_of_slsqp_and_of_trust_constr(order):
    linear, eye = scipy.optimize.LinearConstraint, np.eye(4)
    rows = [linear(eye[:2], [0, -np.inf], 0), linear(eye[2], -1, 0.5), linear(eye[3], 5)]
    given = {"constraints": [rows[k] for k in order]}
    if "multipliers" in (theirs := from_scipy("SLSQP", **given)):
        assert from_scipy(**given).multipliers == pytest.approx(theirs.multipliers, abs=0.01)
    given = {
        "constraints": rows[order[0]],
        "bounds": scipy.optimize.Bounds(1.5 - 2 * eye[:2].sum(0), 6),
    }
    given["bounds"].lb[2] = -3
    ours, theirs = from_scipy(**given), from_scipy("trust-constr", **given)
    for name in ("v", "constr"):
        np.testing.assert_allclose(np.hstack(ours[name]), np.hstack(theirs[name]), atol=0.01)


@pytest.mark.parametrize("form", ["eps", "finite_diff_rel_step", "the constraint's"])
def test_a_step_of_differences_applies_to_constraints(form):
    own, options = (0.1, {}) if form == "the constraint's" else (None, {form: 0.1})
    coarse = scipy.optimize.NonlinearConstraint(
        lambda x: np.round(5 - x.sum(), 4), 0, 0, finite_diff_rel_step=own
    )
    r = from_scipy(x0=np.ones(4), constraints=coarse, options=options | {"maxiter": 100})
    assert r.fun == pytest.approx(6.25, abs=0.01)


def test_empty_constraints_from_scipy():
    empty, last = (
        {"type": "eq", "fun": lambda x: x[:0]},
        {"type": "ineq", "fun": lambda x: 1 - x[3]},
    )
    assert from_scipy(constraints=[empty, last]).x == pytest.approx([1, 2, 3, 1], abs=1e-4)
    assert (r := from_scipy(constraints=empty)).success and r.multipliers.size == 0


def test_trust_constrs_callbacks_see_the_violation():
    rows, seen = scipy.optimize.LinearConstraint(np.ones(4), 1, 1), []

    def one(intermediate_result):
        seen.append(intermediate_result)

    for callback in (one, lambda x, state: seen.append(state)):
        assert from_scipy(constraints=rows, callback=callback).success
    assert seen[0].nit == 1
    assert [s.constr_violation for s in seen] == pytest.approx([abs(s.x.sum() - 1) for s in seen])


def test_trust_constr_gets_to_try_more_equalities_than_variables():
    powers, beale = f64([1, 2, 3]), f64([1.5, 2.25, 2.625])
    rows = Constraint(lambda x: x[0] * (1 - x[1] ** powers), beale, beale)
    table = compare(lambda x: 0 * x.sum(), f64([1, 1]), ["scipy_trust_constr"], constraints=rows)
    assert table["scipy_trust_constr"].violation < 1e-6


@pytest.mark.parametrize("peer", ["scipy_slsqp", "scipy_trust_constr", "ipopt"])
def test_a_peer_is_compared_on_the_same_constraints(peer):
    if peer == "ipopt":
        pytest.importorskip("casadi")
    rows = [Constraint(torch.sum, 2, 2), Constraint(lambda x: x, upper=5)]
    table = compare(distance, f64([0, 0]), ["auto", peer], constraints=rows)
    assert [r.fun for r in table.values()] == pytest.approx([0.5, 0.5], abs=1e-4)
    assert "violation" in repr(table)
    with pytest.raises(InputError, match="general constraints"):
        compare(distance, f64([0, 0]), ["scipy_lbfgsb"], constraints=rows)


@needs_shared
def test_the_command_line_and_a_study(cli, tmp_path, monkeypatch, undrawn, no_workers):
    monkeypatch.setenv("MASTSIF", str(SHARED / "sif-constrained"))
    record = json.loads(cli("solve", "HS71", "--json", "--evaluator", "torch")[1])
    assert record["x"] == pytest.approx(HS71.tolist()) and record["violation"] < 1e-9
    (tmp_path / "best.csv").write_text("problem,best_f\nHS71,17.014017\nHS100,600\n")
    entry = {"sif": "all", "constraints": True, "evaluator": "torch", "best": "best.csv"}
    study = {"problems": [entry], "methods": ["auto", "scipy_slsqp", "cg_descent"]}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    assert cli("bench", tmp_path / "study.yaml", "--out", tmp_path / "out")[0] == 0
    rows = read_rows(tmp_path / "out" / "results.csv")
    solved = {(row["problem"], row["method"]) for row in rows if row["solved"] == "true"}
    assert solved == {("HS71", "auto"), ("HS71", "scipy_slsqp")}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("n", "way"), [(3, "auto"), (20, "spg"), (600, "auto")], indirect=["way"])
def test_the_last_move_onto_a_ball_stays_on_its_near_side(n, way, seed):
    centre = f64(np.random.default_rng(seed).normal(size=n)) + 1
    r = minimize(
        lambda x: squares(x - centre),
        0 * centre,
        constraints=Constraint(squares, upper=0.25),
        **way,
    )
    assert r.success and torch.allclose(r.x, centre / centre.norm() / 2, atol=1e-5)


def test_many_bounds_as_one_constraint_in_float32():
    torch.manual_seed(80)
    A, b = torch.randn(160, 80) / 80**0.5, torch.randn(160)
    r = minimize(lambda x: squares(A @ x - b), 0 * A[0], constraints=Constraint(torch.clone, 0))
    assert r.success and np.allclose(r.x, scipy.optimize.nnls(A, b)[0], atol=1e-3)
