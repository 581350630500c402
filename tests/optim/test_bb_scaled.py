"""``BB(scaled=True)``."""

import copy

import pytest
import torch

from helpers import f64
from specgrad.optim import BB


def run(optimizer, x, curvatures, steps):
    for _ in range(steps):
        x.grad = curvatures * x.detach()
        optimizer.step()


@pytest.mark.parametrize(("momentum", "dampening"), [(0, 0), (0.5, 0), (0.9, 0), (0.9, 0.9)])
def test_an_epoch_at_the_scaled_rate_moves_as_far_as_one_without_momentum(momentum, dampening):
    """On f = hx²/2 the quotient is 1/(Jh) for J steps an epoch, whatever the momentum."""
    h, steps, x = 2.0, 500, f64([1.0]).requires_grad_()
    options = {"dampening": dampening, "steps_per_epoch": steps, "beta": 1.0, "tau_min": 0}
    optimizer = BB([x], 1e-6, momentum, scaled=True, **options)
    run(optimizer, x, h, 2 * steps)
    reach = optimizer.param_groups[0]["lr"] * (1 - dampening) / (1 - momentum)
    assert reach == pytest.approx(1 / (steps * h), rel=1e-3) and not optimizer.replaced


def test_the_safeguard_judges_the_scaled_rate():
    replaced = []
    for scaled in (False, True):
        x = f64([1.0]).requires_grad_()  # the quotient is 0.1, and the limit 0.15 / 3
        optimizer = BB([x], 1e-3, 0.9, beta=1.0, tau_max=0.15, steps_per_epoch=10, scaled=scaled)
        run(optimizer, x, 1.0, 21)
        replaced.append(optimizer.replaced)
    assert replaced == [True, False]


def test_the_option_comes_back_with_the_state():
    curvatures = f64([1.0, 3.0])
    x, y = f64([1.0, 1.0]).requires_grad_(), f64([0.0, 0.0]).requires_grad_()
    first, second = BB([x], 0.01, 0.9, steps_per_epoch=10, scaled=True), BB([y])
    run(first, x, curvatures, 15)
    y.data.copy_(x.data)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    run(first, x, curvatures, 30)
    run(second, y, curvatures, 30)
    assert torch.equal(x, y)
