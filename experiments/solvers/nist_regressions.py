"""NIST's nonlinear regressions from both of their starts, with every solver at its defaults.

    python -m experiments.solvers.nist_regressions FOLDER

FOLDER holds .dat files of the Statistical Reference Datasets. An answer is right when every
parameter has four digits of the certified value, and a false success is a wrong one that says
it succeeded.
"""

import argparse
import ast
import math
import operator
import re
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

from specgrad.deterministic import Problem, minimize, scipy_method

FUNCTIONS = {"exp": torch.exp, "log": torch.log, "sin": torch.sin, "cos": torch.cos}
FUNCTIONS["arctan"] = torch.atan
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def evaluate(node, names):
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(op, operand):
            return OPERATORS[type(op)](evaluate(operand, names))
        case ast.BinOp(left, op, right):
            return OPERATORS[type(op)](evaluate(left, names), evaluate(right, names))
        case ast.Call(ast.Name(name), [argument]):
            return FUNCTIONS[name](evaluate(argument, names))
    raise ValueError(f"A model cannot hold {ast.unparse(node)}.")


def read_fit(path):
    """The residuals, the two starts, and the certified parameters and standard deviations."""
    text = path.read_text(encoding="ascii")
    sides = re.search(r"(?ms)^ *(y|log\[y\]) *= (.*?)\+\s+e\s*$", text[text.index("Model:") :])
    formula = " ".join(f"{sides[1]} - ({sides[2]})".replace("[", "(").replace("]", ")").split())
    residual = ast.parse(formula, mode="eval").body
    table = torch.from_numpy(np.loadtxt(re.findall(r"(?m)^ *b\d+ *=(.*)", text)))
    header, *rows = text.rsplit("Data:", 1)[1].splitlines()
    data = dict(zip(header.split(), torch.from_numpy(np.loadtxt(rows)).T, strict=True))

    def residuals(b):
        parameters = {f"b{k}": value for k, value in enumerate(b, 1)}
        return evaluate(residual, data | parameters | {"pi": math.pi})

    return residuals, table[:, :2].T, table[:, 2], table[:, 3]


def read(path):
    """The sum of squares, the two starts, and the certified parameters."""
    residuals, starts, certified, _ = read_fit(path)
    return lambda b: residuals(b).square().sum(), starts, certified


def through_scipy(method, jac=True):
    def solve(fun, x0):
        problem = Problem(fun, x0)

        def pair(x):
            value, gradient = problem.value_and_grad(torch.tensor(x))
            return value.item(), gradient.numpy()

        given = pair if jac else lambda x: fun(torch.tensor(x)).item()
        return scipy.optimize.minimize(given, x0.numpy(), method=method, jac=jac)

    return solve


SOLVERS = {
    "auto": minimize,
    "auto, tol=1e-6": lambda fun, x0: minimize(fun, x0, tol=1e-6),
    "L-BFGS-B": through_scipy("L-BFGS-B"),
    "auto on differences": through_scipy(scipy_method("auto"), None),
    "L-BFGS-B on differences": through_scipy("L-BFGS-B", None),
}


def outcomes(folder, solve):
    """For each file and start: its name, whether the answer is right, and the result."""
    for path in sorted(Path(folder).glob("*.dat")):
        squares, starts, certified = read(path)
        for number, start in enumerate(starts, 1):
            result = solve(squares, start)
            right = torch.allclose(torch.as_tensor(result.x), certified, rtol=1e-4, atol=0)
            yield f"{path.stem} {number}", right, result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not any(folder.glob("*.dat")):
        parser.error(f"{folder} holds no .dat file")
    torch.set_num_threads(1)
    for name, solve in SOLVERS.items():
        runs = list(outcomes(folder, solve))
        false = [run for run, right, result in runs if result.success and not right]
        print(
            f"{name}: {sum(right for _, right, _ in runs)} of {len(runs)} right, "
            f"{len(false)} false successes {false if len(false) < 5 else ''}, "
            f"{sum(result.nfev for *_, result in runs)} evaluations"
        )


if __name__ == "__main__":
    main()
