"""``compare``, and ``specgrad solve`` with several methods and a start of one's own."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import torch

from helpers import DEVICES, f64
from specgrad.deterministic import classic_problem, compare, minimize
from specgrad.errors import InputError

X0 = f64([-1.2, 1])


def rosenbrock(x, a=1.0):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def halve(objective, point):
    while True:
        yield (point := objective.at(point.x - point.g / 4))


@pytest.mark.parametrize("device", DEVICES)
def test_each_row_is_what_minimize_gives(device):
    shared, x0 = {"bounds": (None, 0.8), "max_eval": 30, "args": (2.0,)}, X0.to(device)
    table = compare(rosenbrock, x0, ["auto", "spg", ("spg", {"memory": 1})], **shared)
    assert list(table) == ["auto", "spg", "spg, memory=1"]
    alone = [{}, {"method": "spg"}, {"method": "spg", "memory": 1}]
    lines = str(table).splitlines()[1:]
    for (label, result), options, line in zip(table.items(), alone, lines, strict=False):
        twin = minimize(rosenbrock, x0, **options, **shared)
        assert torch.equal(result.x, twin.x) and result.nfev == twin.nfev
        status, f, _, nit, nfev, _ = line.removeprefix(label).split()
        assert (status, int(nit), int(nfev)) == (twin.status, twin.nit, twin.nfev)
        assert float(f) == pytest.approx(twin.fun, rel=1e-9)


def test_an_option_goes_to_the_methods_that_have_it_and_a_failure_is_explained():
    methods = {"<mine>": halve, "slow": "gradient", "quick": ("gradient", {"L": 2.0})}
    table = compare(lambda x: x @ x, X0, methods | {"n": "nesterov83"}, L=1e4, max_iter=100)
    assert table["<mine>"].success and not table["n"].success
    assert "n: The iterations are spent" in str(table)
    assert "&lt;mine&gt;" in table._repr_html_() and r"\textless{}mine" in table.to_latex()


def test_a_peer_gets_the_same_problem_and_the_same_test():
    table = compare(rosenbrock, X0, ["auto", "scipy_lbfgsb"], args=(2.0,), bounds=(-5, 5))
    assert table["auto"].nfev == minimize(rosenbrock, X0, args=2.0, bounds=(-5, 5), tol=1e-6).nfev
    assert table["scipy_lbfgsb"].x.tolist() == pytest.approx([2, 4], abs=1e-4)
    problem = classic_problem("rosenbrock")
    table = compare(problem, [3, 2], ["spg", "scipy_cg"], max_iter=0)
    assert [r.fun for r in table.values()] == pytest.approx([scipy.optimize.rosen([3, 2])] * 2)
    assert problem.x0.tolist() == X0.tolist()


def test_the_plot_has_a_line_for_each_method(tmp_path):
    table = compare(lambda x: (x["a"] - 3).cosh().sum(), {"a": X0})
    figure = table.plot()
    assert plt.gcf() is figure
    plt.close(figure)
    assert [line.get_label() for line in figure.axes[0].lines] == list(table)
    assert [line.get_xdata()[-1] for line in figure.axes[0].lines] == [
        result.history["nfev"][-1] for result in table.values()
    ]
    table.plot(str(tmp_path / "a.png"))
    assert plt.imread(tmp_path / "a.png").std() > 0 and not plt.get_fignums()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"methods": []}, "at least one"),
        ({"methods": ["spg", "spg"]}, "none twice"),
        ({"methods": ["spg", "abbmn"]}, "'abbmin'"),
        ({"methods": ["spg", "nesterov83"]}, "option L"),
        ({"methods": ["spg", 3]}, "Unknown method 3"),
        ({"methods": ["spg", "cg"]}, "this kind of problem"),
        ({"methods": ["spg", "scipy_cg"], "bounds": (0, 1)}, "take bounds"),
        ({"methods": ["spg", "scipy_cg"], "project": abs}, "take project"),
        ({"methods": ["spg", "scipy_cg"], "x0": X0.float()}, "float64"),
        ({"methods": ["spg", "scipy_cg"], "x0": {"a": X0}}, "x0"),
        ({"max_evals": 5}, "'max_eval'"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(arguments, cause):
    with pytest.raises(InputError, match=cause):
        compare(lambda x: pytest.fail("evaluated"), **{"x0": X0} | arguments)


def test_solve_compares_methods(cli, tmp_path):
    methods = ["--method", "auto,spg", "--method", "scipy_lbfgsb"]
    status, out, _ = cli("solve", *methods, "booth", "--plot", tmp_path / "a.svg")
    assert status == 0 and "scipy_lbfgsb" in (tmp_path / "a.svg").read_text()
    assert [line.split()[:2] for line in out.splitlines()[2:]] == [
        [name, "converged"] for name in ("auto", "spg", "scipy_lbfgsb")
    ]
    options = ["--method", "auto,gradient", "--max-eval", 300, "--tol", 1e-4, "--json"]
    status, out, _ = cli("solve", "rosenbrock", *options)
    assert status == 1 and [run["status"] for run in json.loads(out)] == ["converged", "max_eval"]


def test_a_start_reads_the_same_however_it_is_given(cli, tmp_path):
    def start(given):
        out = cli("solve", "rosenbrock", "--x0", given, "--max-iter", 0, "--json")[1]
        (tmp_path / "last.json").write_text(out)
        return json.loads(out)["x"]

    np.save(tmp_path / "a.npy", np.array([[-0.5], [20]], np.float32))
    np.savetxt(tmp_path / "a.txt", [-0.5, 20], header="a start")
    (tmp_path / "a.csv").write_text('"-0,5";"2E1"\r\n', encoding="utf-16")
    files = [tmp_path / name for name in ("a.npy", "a.txt", "a.csv", "last.json")]
    for given in ("-.5,2e1", "[-0.5, 20]", "−0.5 20", *files):
        assert start(given) == [-0.5, 20]
    assert start("-1e-1") == [-0.1, -0.1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--x0", "1,2,3"], "n = 2"),
        (["--x0", "1,two"], "numbers like"),
        (["--x0", ",2"], "numbers like"),
        (["--x0", "nan"], "NaN"),
        (["--x0", "absent.txt"], "Cannot read"),
        (["--x0", __file__], "only numbers"),
        (["--method", "spg,"], "Unknown method"),
        (["-o", "bounds=1"], "not an option"),
        (["-o", "memry=1"], "'memory'"),
    ],
)
def test_a_mistake_in_solve_gets_one_line(cli, options, cause):
    status, _, errors = cli("solve", "rosenbrock", *options)
    assert status == 2 and cause in errors and errors.count("\n") == 1


@pytest.mark.parametrize(
    ("name", "near"),
    [("rosenbrok", "rosenbrock or ROSENBR?"), ("WOOD", "wood or WOODS?"), ("ROSENBRR", "ROSENBR?")],
)
def test_a_misspelt_problem_is_sought_among_both_kinds(cli, tmp_path, monkeypatch, name, near):
    for stem in ("ROSENBR", "WOODS"):
        (tmp_path / f"{stem}.SIF").touch()
    monkeypatch.setenv("MASTSIF", str(tmp_path))
    assert near in cli("solve", name)[2]


def test_a_diverged_run_is_not_told_of_an_option_that_its_method_lacks(cli):
    printed = cli("solve", "rosenbrock", "--method", "epoch_bb")[1]
    assert "diverged" in printed and " L" not in printed
