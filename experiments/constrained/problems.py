"""Constrained problems as users write them, each with an independent measure of its error.

A function takes about how many variables to have, and a dtype. It returns the arguments of
``minimize``, and the function that gives a result's relative error: in f, unless it says otherwise.
"""

import math

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from specgrad.deterministic import Constraint


def _beside(least):
    return lambda r: abs(r.fun - least) / abs(least)


def _draw(*shape, seed=0):
    """Numbers that float32 holds, so that both dtypes have one problem."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


def _stationarity(task):
    """The Lagrangian's projected gradient by autograd, over the objective's."""

    def error(r):
        x = r.x.clone().requires_grad_()
        (g,) = torch.autograd.grad(task["fun"](x), x)
        (pull,) = torch.autograd.grad(task["constraints"].fun(x), x, r.constraint_multipliers[0])
        moved = (x - g - pull).clamp(*task["bounds"]) if "bounds" in task else x - g - pull
        return float((moved - x).detach().abs().max() / g.abs().max())

    return task, error


def portfolio(n, dtype):
    """Long only, at least variance under five factors. The Frank–Wolfe gap bounds its error."""
    loadings = (0.08 * _draw(n, 5) + torch.tensor([0.15, 0, 0, 0, 0])).to(dtype)
    own = (0.25 + 0.05 * _draw(n, seed=1)).square().to(dtype)

    def error(r):
        w = r.x.double() / r.x.double().sum()
        g = 2 * (loadings.double() @ (w @ loadings.double()) + own * w)
        return float(g @ w - g.min()) / r.fun

    return {
        "fun": lambda w: (w @ loadings).square().sum() + own @ w**2,
        "x0": torch.full((n,), 1 / n, dtype=dtype),
        "bounds": (0, None),
        "constraints": Constraint(torch.sum, 1, 1),
    }, error


def pendulum(n, dtype):
    """A swing up with a limited torque, by trapezoids. Its error is in the KKT conditions."""
    nodes = n // 3
    h, start = 6 / (nodes - 1), torch.zeros(3, nodes, dtype=dtype)
    start[0] = torch.linspace(0, math.pi, nodes)

    def defects(z):
        angle, speed, torque = z
        rates = torch.stack([speed, torque - angle.sin()])
        ends = torch.stack([angle[0], speed[0], angle[-1] - math.pi, speed[-1]])
        return torch.cat([(z[:2].diff() - h / 2 * (rates[:, 1:] + rates[:, :-1])).flatten(), ends])

    most = torch.tensor([[math.inf], [math.inf], [0.9]], dtype=dtype)
    task = {"fun": lambda z: h * z[2].square().sum(), "x0": start, "bounds": (-most, most)}
    return _stationarity(task | {"constraints": Constraint(defects, 0, 0)})


def maximum_entropy(n, dtype):
    """Of a distribution with given moments, beside Newton's method on the dual."""
    t = torch.linspace(-4, 4, n).double()
    a = torch.stack([t**0, t, t**2, t**4]).to(dtype)
    b = torch.tensor([1, 0.25, 1, 2.5], dtype=dtype)
    y, rows = np.array([-math.log(n), 0, -0.5, 0]), a.double().numpy()
    for _ in range(200):
        p = np.exp(y @ rows)
        y -= np.linalg.solve(rows * p @ rows.T, rows @ p - b.numpy()) / 2
    return {
        "fun": lambda p: torch.xlogy(p, p).sum(),
        "x0": torch.full((n,), 1 / n, dtype=dtype),
        "bounds": (0, None),
        "constraints": Constraint(lambda p: a @ p, b, b),
    }, _beside(p @ (y @ rows))


def isotonic(n, dtype):
    """A rising fit, beside SciPy's pooling of adjacent violators."""
    data = (torch.linspace(0, 3, n).sqrt() + 0.3 * _draw(n).float()).to(dtype)
    best = scipy.optimize.isotonic_regression(data.double().numpy()).x
    return {
        "fun": lambda x: (x - data).square().sum(),
        "x0": torch.zeros_like(data),
        "constraints": Constraint(torch.diff, lower=0),
    }, _beside(((best - data.numpy()) ** 2).sum())


def transport(n, dtype):
    """A plan of least cost, with one redundant equality, beside HiGHS."""
    k = round(n**0.5)
    cost = torch.cdist(_draw(k, 2), _draw(k, 2, seed=1) + 1).square().to(dtype)
    given, wanted = (_draw(k, seed=seed).mul(0.5).softmax(0) for seed in (2, 3))
    eye, ones = scipy.sparse.eye_array(k), np.ones((1, k))
    sums = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    totals = torch.cat([given, wanted])
    return {
        "fun": lambda plan: (cost * plan).sum(),
        "x0": torch.outer(given, wanted).to(dtype),
        "bounds": (0, None),
        "constraints": Constraint(
            lambda p: torch.cat([p.sum(1), p.sum(0)]), *[totals.to(dtype)] * 2
        ),
    }, _beside(scipy.optimize.linprog(cost.flatten(), A_eq=sums, b_eq=totals).fun)


def chain(n, dtype):
    """Of links that cannot stretch, between two hooks, beside the balance of its forces."""
    links = n // 2 + 1
    length, hooks = 1.5 / links, torch.tensor([[0.0, 0], [1, 0]], dtype=dtype)
    loads = np.arange(links) - (links - 1) / 2
    tension = scipy.optimize.brentq(
        lambda h: (length * h / np.hypot(h, loads)).sum() - 1, 1e-3, 1e7, xtol=1e-14
    )

    def lengths(joints):
        return torch.cat([hooks[:1], joints, hooks[1:]]).diff(dim=0).square().sum(1)

    along = torch.linspace(0, 1, links + 1, dtype=dtype)[1:-1]
    return {
        "fun": lambda joints: joints[:, 1].sum(),
        "x0": torch.stack([along, 0 * along], 1),
        "constraints": Constraint(lengths, upper=length**2),
    }, _beside((length * loads / np.hypot(tension, loads)).cumsum()[:-1].sum())


def smoothing(n, dtype):
    """The smoothest curve within an error of the data, beside a search for the multiplier."""
    data = (torch.linspace(0, 9, n).sin() + 0.1 * _draw(n).float()).to(dtype)
    d = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    y = data.double().numpy()

    def curve(log_weight):
        return scipy.sparse.linalg.spsolve(
            (scipy.sparse.eye_array(n) + math.exp(log_weight) * d.T @ d).tocsc(), y
        )

    best = curve(
        scipy.optimize.brentq(lambda w: ((curve(w) - y) ** 2).mean() - 2**-6, -9, 25, xtol=1e-13)
    )
    return {
        "fun": lambda x: x.diff().square().sum(),
        "x0": data,
        "constraints": Constraint(lambda x: (x - data).square().mean(), upper=2**-6),
    }, _beside((np.diff(best) ** 2).sum())


def network(n, dtype):
    """A classifier whose weights lie in a ball. Its error is in the KKT conditions."""
    width = round(n / 10)
    inputs = _draw(200, width).to(dtype) / width**0.5
    labels = (inputs[:, ::2].sum(1) * inputs[:, 1::2].sum(1) > 0).to(dtype)

    def loss(w):
        hidden = torch.tanh(inputs[:, 1:] @ w[:-10].view(-1, 10))
        return torch.nn.functional.binary_cross_entropy_with_logits(hidden @ w[-10:], labels)

    start = _draw(10 * width, seed=1).to(dtype) / 10
    return _stationarity(
        {"fun": loss, "x0": start, "constraints": Constraint(lambda w: w @ w, upper=50)}
    )


PROBLEMS = portfolio, pendulum, maximum_entropy, isotonic, transport, chain, smoothing, network
