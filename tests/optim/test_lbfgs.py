import copy
import inspect
import io

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from helpers import DEVICES, f64
from specgrad.optim import BB, LBFGS

GENERATOR = torch.Generator().manual_seed(0)
A, B = torch.randn(40, 6, generator=GENERATOR), torch.randn(40, generator=GENERATOR)


def run(optimizer, loss, steps=1):
    """Return every loss that the closure computed."""
    seen = []

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        seen.append(value.item())
        return value

    for _ in range(steps):
        count = len(seen)
        assert optimizer.step(closure).item() == seen[count]
    return seen


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def variable(*values):
    return f64(values).requires_grad_()


def test_takes_torchs_arguments_with_their_defaults():
    ours, theirs = (inspect.signature(kind).parameters for kind in (LBFGS, torch.optim.LBFGS))
    described = [[(p.name, p.default, p.kind) for p in each.values()] for each in (ours, theirs)]
    assert described[0][: len(theirs)] == described[1]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("dtype", "error"), [(torch.float64, 1e-4), (torch.float32, 1e-3), (torch.bfloat16, 0.05)]
)
def test_solves_least_squares(dtype, error, device):
    w = torch.zeros(6, dtype=dtype, device=device, requires_grad=True)
    seen = run(LBFGS([w]), lambda: (A.to(w) @ w - B.to(w)).square().sum(), 10)
    assert (w.cpu() - torch.linalg.lstsq(A, B[:, None]).solution[:, 0]).abs().max() < error
    assert len(seen) < 150


def test_each_group_has_its_own_bounds():
    u, v = variable(-1, -1, -1), variable(0, 0, 0)
    upper = np.array([0.01, 1, 0.02])
    optimizer = LBFGS([{"params": [u], "bounds": (0, None)}, {"params": v, "bounds": (-1, upper)}])

    def loss():
        assert (u >= 0).all() and (v <= f64(upper)).all()
        return (A.double() @ torch.cat([u, v]) - B).square().sum()

    run(optimizer, loss, 3)
    sides = [0, 0, 0, -1, -1, -1], [np.inf] * 3 + list(upper)
    expected = scipy.optimize.lsq_linear(A.double().numpy(), B.double().numpy(), sides, "bvls")
    assert expected.active_mask.any()
    assert torch.cat([u, v]).tolist() == pytest.approx(expected.x, abs=1e-5)


def test_the_memory_outlives_a_step():
    x, y = variable(-1.2, 1, 0, 0), variable(-1.2, 1, 0, 0)
    run(LBFGS([x], max_iter=1), lambda: rosenbrock(x), 20)
    run(LBFGS([y], max_iter=20, max_eval=99), lambda: rosenbrock(y))
    torch.testing.assert_close(x, y)


@pytest.mark.parametrize("cut", [0, 1, 5])
@pytest.mark.parametrize("by_file", [True, False])
def test_resumes_bit_for_bit(cut, by_file):
    x = torch.zeros(8, requires_grad=True)
    optimizer = LBFGS([x], max_iter=4, history_size=14, bounds=(None, np.full(8, 0.9)))
    run(optimizer, lambda: rosenbrock(x), cut)
    y, other = copy.deepcopy((x, optimizer))
    saved, file = optimizer.state_dict(), io.BytesIO()
    expected = run(optimizer, lambda: rosenbrock(x), 4)
    if by_file:
        torch.save(saved, file)
        other = LBFGS([y])
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert run(other, lambda: rosenbrock(y), 4) == expected


def test_refuses_foreign_newer_and_misfitting_states():
    x = variable(0, 0)
    optimizer = LBFGS([x])
    run(optimizer, lambda: rosenbrock(x))
    newer = optimizer.state_dict()
    newer["param_groups"][0]["format_version"] += 1
    for state, cause in (
        (newer, "Upgrade specgrad"),
        (torch.optim.LBFGS([x]).state_dict(), "did not write it"),
        (BB([x]).state_dict(), "BB's"),
    ):
        with pytest.raises(ValueError, match=cause):
            optimizer.load_state_dict(state)
    with pytest.raises(ValueError, match="other shapes"):
        LBFGS([variable(0, 0, 0)]).load_state_dict(optimizer.state_dict())


def test_the_limits_of_a_step_hold():
    x = variable(-1.2, 1)
    optimizer = LBFGS([x], max_iter=3, max_eval=99)
    calls = len(run(optimizer, lambda: rosenbrock(x)))
    assert (optimizer.state[x]["n_iter"], optimizer.state[x]["func_evals"]) == (3, calls)
    assert len(run(LBFGS([x], max_eval=9), lambda: rosenbrock(x))) == 9
    assert len(run(LBFGS([x], tolerance_grad=1e3), lambda: rosenbrock(x))) == 1


def test_the_closure_may_change_between_steps():
    x = variable(0, 0, 0)
    optimizer = LBFGS([x])
    for target in (1.0, -5.0, 2.0):
        run(optimizer, lambda: (x - target).cosh().sum(), 2)  # noqa: B023
        assert x.tolist() == pytest.approx([target] * 3, abs=1e-4)


def test_frozen_unused_complex_and_sparse_parameters():
    torch.manual_seed(0)
    table, z = nn.Embedding(3, 2, sparse=True), torch.zeros(2, dtype=torch.cfloat).requires_grad_()
    frozen, unused = torch.ones(2), torch.ones(2, requires_grad=True)
    optimizer = LBFGS([frozen, unused, table.weight], maximize=True)
    optimizer.add_param_group({"params": [z]})

    def gain():
        return -(table(torch.tensor([1])) - frozen).square().sum() - (z - 2j).abs().square().sum()

    run(optimizer, gain, 2)
    assert frozen.tolist() == unused.tolist() == [1, 1]
    assert [*table.weight[1].tolist(), *z.tolist()] == pytest.approx([1, 1, 2j, 2j], abs=1e-4)


def test_ctrl_c_leaves_an_iterate():
    x, seen = variable(-1.2, 1), []

    def loss():
        if len(seen) == 9:
            raise KeyboardInterrupt
        seen.append(rosenbrock(x))
        return seen[-1]

    with pytest.raises(KeyboardInterrupt):
        run(LBFGS([x]), loss)
    assert rosenbrock(x) in seen[1:] and rosenbrock(x) < seen[0] / 4


@pytest.mark.parametrize(
    ("group", "cause"),
    [
        ({"bounds": (1, 0)}, "cross"),
        ({"bounds": (torch.zeros(5), None)}, "shape"),
        ({"bounds": 3}, "lower, upper"),
        ({"max_iter": 5}, "same max_iter"),
        ({"line_search_fn": "armijo"}, "strong_wolfe"),
        ({"lr": -1}, "lr"),
    ],
)
def test_bad_input_is_named(group, cause):
    with pytest.raises(ValueError, match=cause):
        LBFGS([{"params": [variable(0)]}, {"params": [variable(0, 0)]} | group])


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


def test_n_iter_grows_by_one_once_a_step_gains_nothing():
    """DeepXDE steps until it sees that."""
    torch.manual_seed(0)
    X, y, w = torch.randn(50, 5), 100 * torch.randn(50), torch.zeros(5, requires_grad=True)
    optimizer = LBFGS([w], max_iter=1000, tolerance_grad=1e-8, tolerance_change=0)
    closure, counts = closure_of(optimizer, lambda: (X @ w - y).square().mean()), [0]
    while len(counts) < 2 or counts[-1] != counts[-2] + 1:
        optimizer.step(closure)
        counts.append(optimizer.state_dict()["state"][0]["n_iter"])
        assert len(counts) < 20
    torch.testing.assert_close(w, torch.linalg.lstsq(X, y).solution, atol=0.05, rtol=0)


def test_a_closure_may_assign_to_data():
    target, x = torch.tensor([1.0, 2.0]), torch.full((2,), 0.5, requires_grad=True)

    def loss():
        x.data = x.data.clamp(min=0)
        return (x - target).square().sum()

    optimizer = LBFGS([x])
    optimizer.step(closure_of(optimizer, loss))
    assert torch.allclose(x, target, atol=1e-3)


def test_a_step_leaves_the_gradient_of_the_point_that_it_leaves():
    x = torch.tensor([-1.2, 1.0], requires_grad=True)

    def loss():
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    optimizer = LBFGS([x], max_eval=7)
    for _ in range(8):
        optimizer.step(closure_of(optimizer, loss))
        torch.testing.assert_close(x.grad, torch.autograd.grad(loss(), x)[0])


@pytest.mark.parametrize("beside", [[], [torch.zeros(1, requires_grad=True)]])
def test_a_gradient_that_is_set_by_hand_is_used(beside):
    x = torch.zeros(3)

    def closure():
        x.grad = 2 * (x - 1)
        return (x - 1).square().sum()

    LBFGS([x, *beside]).step(closure)
    torch.testing.assert_close(x, torch.ones(3))
