"""AutoBB in the loops that people have. Each must end where the plain loop does."""

import pytest
import torch
from torch import nn

from specgrad.optim import AutoBB

pytestmark = pytest.mark.filterwarnings("error:AutoBB")
STEPS = 40
X = torch.randn(STEPS, 8, 5, generator=torch.Generator().manual_seed(0)).double()


def loss_of(model, x):
    return (model(x) - x[..., :1].sin()).square().mean()


def trained(loop, **options):
    """The diagonal metric does not magnify rounding."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 8), nn.Dropout(0.1), nn.Tanh(), nn.Linear(8, 1)).double()
    loop(model, AutoBB(model.parameters(), STEPS, metric="diagonal", **options))
    return [*model.parameters(), torch.rand(1)]


def plain(model, optimizer, batches=X):
    for x in batches:
        loss_of(model, x).backward()
        optimizer.step()
        optimizer.zero_grad()


def through_batches(model, optimizer):
    for x in optimizer.batches(X):
        assert not optimizer.will_repeat
        plain(model, optimizer, [x])


def closure_that_fetches_its_batch(model, optimizer):
    batches = iter(X)
    for _ in range(STEPS):
        optimizer.zero_grad(set_to_none=False)
        optimizer.step(lambda: loss_of(model, next(batches)).backward())


def closure_that_does_nothing(model, optimizer):
    for x in X:
        optimizer.zero_grad()
        loss_of(model, x).backward()
        assert optimizer.step(lambda: "its value") == "its value"


def accumulating(model, optimizer):
    for x in X:
        half = loss_of(model, x) / 2
        half.backward(retain_graph=True)
        optimizer.step(half.backward)
        optimizer.zero_grad()


def with_a_scaler_that_skips_steps(model, optimizer):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**60)
    for index, x in enumerate(X):
        loss = loss_of(model, x)
        for factor in (torch.inf, 1) if index % 4 == 0 else (1,):
            scaler.scale(loss * factor).backward(retain_graph=True)
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad()


@pytest.mark.parametrize(
    "loop",
    [
        through_batches,
        closure_that_fetches_its_batch,
        closure_that_does_nothing,
        accumulating,
        with_a_scaler_that_skips_steps,
    ],
)
def test_takes_the_plain_loops_steps(loop):
    torch.testing.assert_close(trained(loop, accumulation_steps=3), trained(plain))


def test_autocast_does_not_reach_the_step():
    ends = []
    for enabled in (True, False):
        torch.manual_seed(0)
        optimizer = AutoBB([p := torch.randn(6, 5)], 20)
        for p.grad in torch.randn(20, 6, 5):
            with torch.autocast("cpu", enabled=enabled):
                optimizer.step()
        ends.append(p)
    assert torch.equal(*ends)
