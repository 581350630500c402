import pytest
import torch
from torch.autograd.function import once_differentiable

from specgrad.solvers.parts.jacobian import jacobian


def sine_whose_backward_is(backward):
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

    Sine.backward = staticmethod(backward)
    return Sine.apply


def traced(ctx, v):
    return v * ctx.saved_tensors[0].cos()


SINES = {
    "torch's": torch.sin,
    "traced": sine_whose_backward_is(traced),
    "once": sine_whose_backward_is(once_differentiable(traced)),
    "detached": sine_whose_backward_is(lambda ctx, v: traced(ctx, v).detach()),
    "numpy": sine_whose_backward_is(lambda ctx, v: torch.from_numpy(traced(ctx, v).numpy())),
}


@pytest.mark.parametrize("sine", SINES)
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(("m", "n"), [(9, 2), (20, 7), (2, 9), (7, 20), (1, 1)])
def test_agrees_with_the_formula_whatever_the_backward(sine, batch, m, n):
    torch.manual_seed(0)
    matrix = torch.randn(m, n, dtype=torch.float64)
    x = torch.randn(*batch, n, dtype=torch.float64, requires_grad=True)
    inner = x @ matrix.T
    expected = (inner.cos() + 2)[..., None] * matrix
    torch.testing.assert_close(jacobian(SINES[sine](inner) + 2 * inner, x), expected)


@pytest.mark.parametrize("m", [1, 8])
@pytest.mark.parametrize("has_graph", [False, True])
def test_values_that_do_not_depend_on_the_leaf(m, has_graph):
    values = 2 * torch.ones(m, requires_grad=has_graph)
    assert jacobian(values, torch.ones(6, requires_grad=True)).equal(torch.zeros(m, 6))
