import concurrent.futures
import json
import math
import random
import shutil
import sys

import pytest
import torch
from scipy.optimize import rosen, rosen_der

from helpers import DEVICES, f64, run_forked
from specgrad.deterministic import load_pycutest, load_sif, minimize
from specgrad.errors import InputError
from specgrad.problems.sif.catalog import survey
from specgrad.problems.sif.codegen import write_kernel
from specgrad.problems.sif.files import EXAMPLES

VALLEYS = (EXAMPLES / "VALLEYS.SIF").read_text()
both_evaluators = pytest.mark.parametrize("evaluator", ["compiled", "torch"])


@pytest.fixture
def load_text(tmp_path):
    def load(text, **options):
        (tmp_path / "t.sif").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_sif(tmp_path / "t.sif", **options)

    return load


def free_form(data, functions=""):
    tail = f"ELEMENTS      T\nFREE FORMAT\n{functions}\nENDATA\n" if functions else ""
    return f"NAME          T\nFREE FORMAT\n{data}\nENDATA\n{tail}"


def one_element(expression, before=""):
    """f(X, Y) = expression, with the gradient left to the reader."""
    return free_form(
        "VARIABLES;_A;_B;GROUPS;N OBJ;ELEMENT TYPE;EV T X_Y\n"
        "ELEMENT USES;T E T;V E X_A;V E Y_B;GROUP USES;E OBJ E",
        f"TEMPORARIES;I K;R W;L C;GLOBALS;A W_2.5;INDIVIDUALS;T T\n{before}\nF__{expression}",
    )


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("evaluator", ["auto", "torch"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_valleys_is_scipys_rosenbrock(evaluator, device, dtype):
    problem = load_sif("valleys", {"N": 3000}, device, evaluator=evaluator)
    x = torch.arange(6000.0, dtype=dtype, device=device).sin()[::2]
    value, gradient = problem.value_and_grad(x)
    plain = x.cpu().double().numpy()
    assert [value.item(), problem.value(x).item()] == pytest.approx([rosen(plain)] * 2)
    torch.testing.assert_close(gradient, torch.tensor(rosen_der(plain)).to(x))


@both_evaluators
def test_the_other_examples_have_their_known_solutions(evaluator):
    free = minimize(load_sif("SAGGING", {"LOAD": 0.4, "N": 10}, evaluator=evaluator), tol=1e-10)
    t = torch.linspace(0, 1, 11, dtype=torch.float64)
    torch.testing.assert_close(free.x, 0.2 * t * (t - 1))
    lowest = minimize(load_sif("SAGGING", evaluator=evaluator)).x.min().item()
    assert -0.1 <= lowest == pytest.approx(-0.1)
    robust = load_sif("ROBUST", evaluator=evaluator)
    value, gradient = robust.value_and_grad(f64([1.5, 2]))
    assert (value.item(), gradient.tolist()) == (3 * 0.125 + 12, [0.5, -1.5])


X, Y = 0.7, -1.9
EXPRESSIONS = {
    "7/2*X + (-7)/2 + 2**(-1) + 7./2": 3 * X - 3 + 3.5,
    "-X**2 + 2**3**2 - X*-Y + X**-2": -(X**2) + 512 + X * Y + X**-2,
    "X - Y - 1 + X/Y/2 + 1.5D-1 + .5E1*W": X - Y - 1 + X / Y / 2 + 0.15 + 12.5,
    "SIGN(X,Y) + DABS(Y) + MOD(Y,X) + DIM(X,Y)": -X - Y + math.fmod(Y, X) + X - Y,
    "MAX(X,Y,0.1) + DMIN1(X,Y) + NINT(Y) + INT(Y)/2 + DBLE(3)/2": X + Y - 2 + 1.5,
    "ATAN2(Y,X) + ASIN(X)*ACOS(X) + ATAN(Y)": math.atan2(Y, X)
    + math.asin(X) * math.acos(X)
    + math.atan(Y),
    "sin(x)*cos(y) + TAN(X) + SINH(X)/COSH(Y) + TANH(Y)": math.sin(X) * math.cos(Y)
    + math.tan(X)
    + math.sinh(X) / math.cosh(Y)
    + math.tanh(Y),
    "EXP(Y)*LOG(X) + LOG10(X) + SQRT(X) + X**Y": math.exp(Y) * math.log(X)
    + math.log10(X)
    + X**0.5
    + X**Y,
    "X +\nF+__Y*\nF+__Y": X + Y * Y,
}


@both_evaluators
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_fortran_expressions_and_their_derivatives(load_text, expression, evaluator):
    problem, x = load_text(one_element(expression), evaluator=evaluator), f64([X, Y])
    value, gradient = problem.value_and_grad(x)
    assert value.item() == pytest.approx(EXPRESSIONS[expression], rel=1e-14)
    steps = 1e-6 * torch.eye(2, dtype=torch.float64)
    differences = [(problem.value(x + h) - problem.value(x - h)).item() / 2e-6 for h in steps]
    assert gradient.tolist() == pytest.approx(differences, abs=1e-6)


@both_evaluators
def test_conditions_keep_the_untaken_branch_out(load_text, evaluator):
    before = "A K_Y;A C_Y.GT.0.AND..NOT.1.EQ.2;I C W SQRT(Y);E C W K*X*Y"
    problem = load_text(one_element("W", before), evaluator=evaluator)
    assert problem.value_and_grad(f64([1, 4]))[1].tolist() == [0, 0.25]
    assert problem.value_and_grad(f64([X, Y]))[1].tolist() == [-Y, -X]
    x = f64([X, Y]).requires_grad_()
    assert torch.autograd.grad(problem.value(x), x)[0].tolist() == [-Y, -X]


@both_evaluators
def test_the_data_sections(load_text, evaluator):
    text = free_form(
        "IE 1_1;IE N_-7;IE 2_2;I/ M N_2;IM 3 M -1;IM BACK 1 -1;RF R SQRT 16\n"
        "ROWS;N G;N H 'SCALE' 2\n"
        "COLUMNS;DO I 3_1;DI I BACK;X X(I) G 1;OD I;_X1 H 3 G 1;_Z\n"
        "ROWS;DN S G 2 H -1\n"
        "RHS;Z C G_R;_OTHER G 99\n"
        "BOUNDS;MI B X3;UP B X2 0;FX B X1 2;UP B Z 1D20\n"
        "START POINT;V S 'DEFAULT' 1;V S X2 -2\n"
        "QUADRATIC;_X1 X1 4 X2 3"
    )
    problem = load_text(text, evaluator=evaluator)  # the order is X3, X2, X1, Z
    assert problem.x0.tolist() == [1, -2, 1, 1]
    assert problem.lower.tolist() == [-math.inf, -math.inf, 2, 0]
    assert problem.upper.tolist() == [0, 0, 2, math.inf]
    value, gradient = problem.value_and_grad(problem.x0)
    g, h = 1 - 2 + 2, 3
    assert value.item() == (g - 4) + h / 2 + (2 * g - h) + (2 - 6)
    assert gradient.tolist() == [3, 3 + 3, 6 + 1.5 - 3 + 4 - 6, 0]


@pytest.mark.parametrize(
    "content",
    [
        VALLEYS.replace("\n", "  \r\n").encode("utf-8-sig"),
        ("* José\x85\n" + VALLEYS).encode("latin-1"),
        VALLEYS.rstrip().encode("utf-16"),
    ],
)
def test_reads_the_same_however_it_was_saved(load_text, content):
    problem = load_text(content)
    assert problem.value(problem.x0).item() == rosen([0.5] * 10)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("X(I+1)    1.0", "Y(I+1)    1.0", "'Y2' is used but not defined"),
        ("0.01", "0.O1", "not a number"),
        ("0.01", "0.00", "scale is zero"),
        ("CONSTANTS", "CONSTANT", "no section's name"),
        (" FR VALLEYS", " FQ VALLEYS", "no meaning"),
        (" FR VALLEYS", "\tFR VALLEYS", "column 1|tab"),
        ("V * V", "V * (V", "parenthesis"),
        ("V * V", "V * Q", "Q is used but not declared"),
        ("V * V", "MINE(V)", "MINE.*external Fortran"),
        ("V * V", "__import__('os')", "unexpected"),
        ("V * V", "V .LT. 1", "logical"),
        ("E(I)      V  ", "E(I)      W  ", "'W'"),
    ],
)
def test_a_fault_gets_its_line_and_cause(load_text, old, new, cause):
    line = VALLEYS[: VALLEYS.index(old)].count("\n") + 1
    with pytest.raises(InputError, match=f"t.sif, line {line}: .*({cause})"):
        load_text(VALLEYS.replace(old, new, 1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (free_form("IE 1_1;IE N_1E12;VARIABLES;DO I 1_N;X X(I);ND"), "limit"),
        (free_form("IE 1_1;IE N_1E4;VARIABLES;DO I 1_N;DO J 1_N;X X(I,J);ND"), "variables.*limit"),
        (free_form("IE 1_1;IE N_1E5;DO I 1_N;DO J 1_N;ND"), "nested.*limit"),
        (free_form("IE 1_1;VARIABLES" + ";DO I 1_1" * 11), "limit"),
        (free_form("IE 1_1;IE N_99;IE A_3;DO I 1_N;I* A A_A;ND"), "overflows"),
        (one_element("(" * 200 + "X" + ")" * 200), "limit"),
        (one_element("X" + "\nF+__+X" * 20_000), "limit"),
        (one_element("X", "TEMPORARIES;F EVAL"), "EVAL is an external Fortran routine"),
        (one_element("K"), "before it is given a value"),
        (VALLEYS[: VALLEYS.index("GROUP USES")], "ends before ENDATA"),
        (VALLEYS[: VALLEYS.index("ELEMENTS ")], "no function"),
        ("", "no NAME"),
    ],
    ids=range(12),
)
def test_refusals(load_text, text, cause):
    with pytest.raises(InputError, match=cause):
        load_text(text)


def test_parameters_are_checked():
    with pytest.raises(InputError, match="Choose from: N, LOAD"):
        load_sif("SAGGING", {"M": 3})
    with pytest.raises(InputError, match="whole number"):
        load_sif("SAGGING", {"N": 2.5})
    with pytest.raises(InputError, match=r"shape \(21,\)"):
        load_sif("SAGGING").value(f64([1.0]))


@pytest.mark.parametrize("path", sorted(EXAMPLES.iterdir()), ids=lambda path: path.stem)
def test_fuzzed_files_load_or_get_a_message(load_text, path):
    rng, original, refused = random.Random(0), path.read_text().split("\n"), 0
    for _ in range(500):
        lines = original.copy()
        for _ in range(rng.randint(1, 3)):
            i, other = rng.randrange(len(lines)), rng.choice(original)
            at, character = rng.randint(0, len(lines[i])), rng.choice("XZN(),'$*-+./_; 019E")
            changed = lines[i][:at] + character + lines[i][at + 1 :]
            lines[i] = rng.choice(["", other, changed, changed, lines[i][:at] + other[at:]])
        try:
            problem = load_text("\n".join(lines), evaluator="torch")
            assert problem.value_and_grad(problem.x0)[1].shape == (problem.n,)
        except InputError as error:
            assert ", line " in str(error)
            refused += 1
    assert 100 < refused < 500


def test_no_text_of_the_file_reaches_the_generated_source(load_text):
    renamed = (
        VALLEYS.replace("SQUARE", "exit()").replace("BEND", "#'\"\\").replace("2.0 * T", "2.D0*T")
    )
    larger = load_sif("VALLEYS", {"N": 50})
    assert write_kernel(load_text(renamed)._model).source == write_kernel(larger._model).source


def test_the_cache_serves_parallel_workers_and_survives_damage(tmp_path, monkeypatch):
    def solve(_=None):
        result = run_forked("-m", "specgrad", "solve", "VALLEYS", "--json")
        return json.loads(result.stdout)["success"]

    monkeypatch.setenv("SPECGRAD_CACHE", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert all(pool.map(solve, range(2)))
    (compiled,) = tmp_path.rglob("*.nbc")
    written = compiled.stat().st_mtime_ns
    assert solve() and compiled.stat().st_mtime_ns == written
    compiled.write_bytes(b"junk")
    assert solve() and compiled.stat().st_size > 4
    monkeypatch.setenv("SPECGRAD_CACHE", str(compiled))  # a file, so nothing can be made in it
    assert solve()


def test_problems_lists_and_filters(cli):
    status, out, errors = cli("problems", "--bounds", "--min-n", "5")
    assert status == 0 and "git clone" in errors
    assert [line.split()[0] for line in out.splitlines()] == ["name", "hs45", "SAGGING"]


def test_a_survey_leaves_out_constraints_and_names_what_is_damaged(tmp_path, capsys):
    texts = {"A": VALLEYS, "B": VALLEYS.replace("SUR2", "SLR2"), "C": VALLEYS[:-20]}
    for name, text in texts.items():
        (tmp_path / f"{name}.SIF").write_text(text)
    found = [(entry.name, entry.n) for *_, entry in survey(sorted(tmp_path.iterdir()), True)]
    (message,) = capsys.readouterr().err.splitlines()
    assert found == [("A", 10)] and message.startswith("Left out:") and "C.SIF, line" in message


def test_without_pycutest_there_is_advice(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycutest", None)
    with pytest.raises(ImportError, match=r"pip install .*\[pycutest\].*gfortran"):
        load_pycutest("VALLEYS")


@pytest.mark.skipif(not shutil.which("sifdecoder"), reason="needs the Fortran CUTEst")
def test_pycutest_builds_the_same_problem(monkeypatch, tmp_path):
    monkeypatch.setenv("MASTSIF", str(EXAMPLES))
    monkeypatch.setenv("PYCUTEST_CACHE", str(tmp_path))
    pytest.importorskip("pycutest")
    ours, theirs = (load("SAGGING", {"LOAD": 3.0, "N": 33}) for load in (load_sif, load_pycutest))
    x = torch.arange(34.0, dtype=torch.float64).sin()
    torch.testing.assert_close(theirs.value_and_grad(x), ours.value_and_grad(x))
    torch.testing.assert_close((theirs.lower, theirs.upper), (ours.lower, ours.upper))
    assert minimize(theirs).fun == pytest.approx(minimize(ours).fun)


@pytest.mark.parametrize(
    "cards",
    [
        "ROWS;N G;N H;DN S G 2 H 1;COLUMNS;_X G 1 H 3",
        "ROWS;N G;N H;DN T G 1 H 1;DN S T 1 G -1;COLUMNS;_X G 1 H 1;_X S 4",
        "VARIABLES;_X;GROUPS;N G;N H X 3;DN S G 2 H 1;N G X 1",
    ],
)
def test_a_combined_group_takes_coefficients_that_come_later(cards, load_text):
    assert (
        load_text(free_form(cards), evaluator="torch").value(torch.ones(1, dtype=torch.float64))
        == 9
    )


def test_a_combined_group_cannot_be_its_own_source(load_text):
    with pytest.raises(InputError, match="its own sources"):
        load_text(free_form("ROWS;N G;DN S G 1;DN G S 1;COLUMNS;_X G 1"))
