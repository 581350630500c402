"""General constraints in SIF files, against the Fortran's values and a plain reference."""

import json
import math

import pytest
import torch

from helpers import DEVICES, SHARED, f64, needs_shared, reference_rows
from specgrad.bench.sources import expand
from specgrad.deterministic import load_sif

VALUES = {row["name"]: row for row in reference_rows("sif-constrained.csv")}
VALUES.pop("HS67", None)  # it calls a Fortran routine
RING = """NAME          RING
FREE FORMAT
VARIABLES; _X; _Y; _K INTEGER
GROUPS; N COST X 1; L DISC 'SCALE' 4; G BAND X 1 Y -1; E CURVE Y 2; N DISC K 1
CONSTANTS; _RING DISC 9 CURVE 1
RANGES; _RING DISC -5 BAND 2; _RING CURVE 7
BOUNDS; FR RING 'DEFAULT'
ELEMENT TYPE; EV SQ V
ELEMENT USES; T XX SQ; V XX V _ X; T YY SQ; V YY V _ Y
GROUP TYPE; GV SINE A
GROUP USES; E DISC XX 1 YY 1; E CURVE XX 3; T CURVE SINE; E COST YY 1
ENDATA
ELEMENTS      RING
FREE FORMAT
INDIVIDUALS; T SQ; F V*V; G V 2*V
ENDATA
GROUPS        RING
FREE FORMAT
INDIVIDUALS; T SINE; F SIN(A)
ENDATA
"""


def mismatches(problem, row, by_autograd):
    """The columns of sif-constrained.csv in which ``problem`` is off."""
    rows, index = problem.constraints, torch.arange(1, problem.n + 1, dtype=torch.float64)
    x = problem.x0.clamp(problem.lower, problem.upper)
    x = x + 0.01 * index.sin() * torch.where(x == 0, 1.0, x.abs())
    x = x.clamp(problem.lower, problem.upper)
    v = torch.arange(1, len(rows.lower) + 1, dtype=torch.float64).cos()
    if by_autograd:
        c, product = torch.autograd.functional.vjp(rows.fun, x, v)
    else:
        c, product = rows.fun(x), rows.jac(x).t() @ v
    slack = (c - rows.lower).nan_to_num(posinf=0) - (c - rows.upper).nan_to_num(neginf=0) / 2
    found = {
        "n": problem.n,
        "m": len(c),
        "m_equal": (rows.lower == rows.upper).sum(),
        "f1": problem.value(x),
        "violation_norm": (c - c.clamp(rows.lower, rows.upper)).norm(),
        **{"slack_norm": slack.norm(), "slack_dot_v": slack @ v},
        **{"jt_norm": product.norm(), "jt_dot_w": product @ index.cos()},
    }
    rtol = 3e-6 if row["name"].startswith("HIMMELP") else 1e-6  # single-precision literals
    scales = {key: abs(float(row[key])) for key in found}
    scales |= {"slack_dot_v": scales["slack_norm"], "jt_dot_w": scales["jt_norm"]}
    return {
        key: (float(value), float(row[key]))
        for key, value in found.items()
        if not abs(float(value) - float(row[key])) <= rtol * max(1, scales[key])
    }


def ring(z):
    x, y, k = z
    return torch.stack([(x * x + y * y + k - 9) / 4, x - y, (2 * y + 3 * x * x - 1).sin()])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "RING.SIF").write_text(RING)
    (tmp_path / "FREE.SIF").write_text(
        RING.replace("L DISC", "N DISC")
        .replace("G BAND", "N BAND")
        .replace("E CURVE Y", "N CURVE Y")
    )
    return tmp_path


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("evaluator", ["auto", "torch"])
def test_kinds_ranges_scales_and_derivatives(folder, evaluator, device):
    problem = load_sif(folder / "RING.SIF", device=device, evaluator=evaluator)
    rows, x = problem.constraints, f64([0.3, -0.7, 2]).to(device)
    assert (rows.lower.tolist(), rows.upper.tolist()) == ([-5, 0, 0], [0, 2, 0])
    assert problem.m == 3 and problem.relaxed and rows.name == ["DISC", "BAND", "CURVE"]
    assert math.isclose(problem.value(x), 0.3 + 0.49)
    torch.testing.assert_close(rows.fun(x), ring(x))
    torch.testing.assert_close(rows.fun(x.float()), ring(x).float())
    torch.testing.assert_close(rows.jac(x).to_dense(), torch.func.jacrev(ring)(x))
    for derivative in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        torch.testing.assert_close(derivative(rows.fun)(x), derivative(ring)(x))


def test_only_a_study_that_asks_gets_constrained_problems(folder, cli, monkeypatch):
    monkeypatch.setenv("MASTSIF", str(folder))
    for asked, name in (({}, "FREE"), ({"constraints": True}, "RING")):
        assert [spec["name"] for spec in expand({"sif": "all"} | asked, folder)] == [name]
    listed = json.loads(cli("problems", "--constraints", "--json")[1])
    assert [(row["name"], row["constraints"]) for row in listed] == [("RING", 3)]


@needs_shared
@pytest.mark.parametrize("part", range(8))
def test_both_evaluators_agree_with_the_fortran(part):
    """Compiling is slow, so it is tried on a sample."""
    for index, name in list(enumerate(VALUES))[part::8]:
        compiled = index % 90 == 0
        path = SHARED / "sif-constrained" / f"{name}.SIF"
        problem = load_sif(path, evaluator="auto" if compiled else "torch")
        assert not mismatches(problem, VALUES[name], by_autograd=not compiled), name
