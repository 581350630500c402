import math

import numpy as np
import pytest
import torch

from helpers import DEVICES, f64
from specgrad.optim import BB


def algorithm_4(gradient, x, epochs, steps, beta, momentum, rule, tau_max):
    """The thesis's algorithm in plain NumPy. Yields x and the rate after each step."""
    points, averages, shorts, velocity, rate = [], [], [], 0, 0.1
    for k in range(epochs):
        if k >= 2:
            s, y = (points[-1] - points[-2]) / steps, averages[-1] - averages[-2]
            long, short = s @ s / abs(s @ y), abs(s @ y) / (y @ y)
            shorts.append(short)
            rate = {
                "bb1": long,
                "bb2": short,
                "abb": short if short / long < 0.5 else long,
                "abbmin": min(shorts[-10:]) if short / long < 0.8 else long,
            }[rule]
            if not 1e-5 / (k + 1) <= rate <= tau_max / (k + 1):
                rate = 1 / (k + 1)
        average = 0
        for j in range(steps):
            g = gradient(x, k * steps + j)
            velocity = momentum * velocity + g
            x = x - rate * velocity
            average = (1 - beta) * average + beta * g
            yield x, rate
        points.append(x)
        averages.append(average)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("rule", ["bb1", "bb2", "abb", "abbmin"])
@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_follows_algorithm_4(rule, momentum, device):
    rng = np.random.default_rng(0)
    curvature, noise = rng.uniform(0.2, 2, 7), rng.normal(0, 0.3, (200, 7))
    x0, verdicts = rng.normal(size=7), set()
    params = [torch.tensor(part, device=device) for part in (x0[:3], x0[3:])]
    optimizer = BB(params, momentum=momentum, steps_per_epoch=8, rule=rule, tau_max=0.6)

    def gradient(x, t):
        return curvature * x + noise[t]

    for t, (x, rate) in enumerate(algorithm_4(gradient, x0, 25, 8, 0.5, momentum, rule, 0.6)):
        assert optimizer.param_groups[0]["lr"] == pytest.approx(rate, rel=1e-8)
        g = torch.tensor(gradient(torch.cat(params).cpu().numpy(), t), device=device)
        params[0].grad, params[1].grad = g[:3], g[3:]
        optimizer.step()
        np.testing.assert_allclose(torch.cat(params).cpu(), x, rtol=1e-8, atol=1e-10)
        verdicts.add((optimizer.raw_rate is not None, optimizer.replaced))
    assert {(True, True), (True, False)} <= verdicts  # the safeguard both kept and replaced


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constant_rule_is_torch_sgd_and_so_is_the_first_epoch(dtype, transposed):
    torch.manual_seed(0)
    ours, theirs, spectral = (x.T if transposed else x for x in torch.ones(3, 9, 9, dtype=dtype))
    options = {"lr": 0.05, "momentum": 0.9, "weight_decay": 0.01}
    optimizers = (
        BB([ours], rule="constant", steps_per_epoch=3, **options),
        torch.optim.SGD([theirs], foreach=True, **options),
        BB([spectral], **options),
    )
    for _ in range(20):
        ours.grad = theirs.grad = spectral.grad = torch.randn(9, 9, dtype=dtype)
        for optimizer in optimizers:
            optimizer.step()
    assert torch.equal(ours, theirs)
    torch.testing.assert_close(spectral, theirs)


def test_damped_velocity_starts_at_zero():
    x = f64([0.0])
    optimizer = BB([x], lr=1.0, momentum=0.9, dampening=0.9)
    x.grad = f64([1.0])
    optimizer.step()
    assert x.item() == pytest.approx(-0.1)


def descend(optimizer, steps):
    for _ in range(steps):
        for group in optimizer.param_groups:
            for p in group["params"]:
                p.grad = p.detach().clone()
        optimizer.step()


def test_a_groups_lr_scales_the_shared_rate_also_when_added_later():
    groups = [{"params": [torch.ones(2)]}, {"params": [torch.ones(2)], "lr": 0.01}]
    optimizer = BB(groups, steps_per_epoch=2)
    descend(optimizer, 7)
    optimizer.add_param_group({"params": [torch.ones(3)], "lr": 0.05})
    for steps in (0, 6):
        descend(optimizer, steps)
        first, second, third = (group["lr"] for group in optimizer.param_groups)
        assert first != 0.1
        assert (second, third) == pytest.approx((first / 10, first / 2))


def test_end_epoch_after_an_automatic_end_does_nothing():
    optimizer = BB([torch.ones(2)], steps_per_epoch=2)
    descend(optimizer, 2)
    optimizer.end_epoch()
    assert optimizer.epoch == 1


@pytest.mark.parametrize(("steps", "beta"), [(None, 0.01), (2, 1.0), (400, 0.01), (8, 0.5)])
def test_default_beta(steps, beta):
    assert BB([torch.ones(1)], steps_per_epoch=steps).defaults["beta"] == beta


@pytest.mark.parametrize("rule", ["bb1", "bb2", "abb", "abbmin"])
@pytest.mark.parametrize("gradient", [0.0, 1.0])
def test_a_degenerate_secant_gets_the_safeguards_rate(rule, gradient):
    x = torch.ones(3)
    optimizer = BB([x], steps_per_epoch=2, rule=rule, tau_min=0, tau_max=math.inf)
    for _ in range(8):
        x.grad = torch.full((3,), gradient)
        optimizer.step()
    assert (optimizer.param_groups[0]["lr"], optimizer.replaced) == (1 / 5, True)
    assert x.isfinite().all()


def test_half_precision_sums_do_not_overflow():
    x = torch.full((100_000,), 50.0, dtype=torch.float16)
    optimizer = BB([x], steps_per_epoch=1)
    descend(optimizer, 2)
    assert optimizer.raw_rate == pytest.approx(0.9, rel=0.02)


def test_a_step_that_gradscaler_skips_is_not_counted():
    x = torch.ones(2, requires_grad=True)
    optimizer, scaler = BB([x], steps_per_epoch=2), torch.amp.GradScaler("cpu")
    for factor, epoch in ((1.0, 0), (math.inf, 0), (1.0, 1)):
        optimizer.zero_grad()
        scaler.scale((factor * x).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        assert optimizer.epoch == epoch
    assert x.tolist() == pytest.approx([0.8, 0.8])


def test_no_host_synchronisation_inside_an_epoch():
    optimizer = BB([torch.ones(3, device="meta")], momentum=0.9, weight_decay=0.1)
    descend(optimizer, 3)  # a meta tensor has no values, so reading one would raise
    assert optimizer.param_groups[0]["epoch_steps"] == 3


@pytest.mark.parametrize(
    "options",
    [
        *({"lr": value} for value in (0, -1, math.nan, "0.1")),
        *({"momentum": 1}, {"beta": 0}, {"beta": 2}, {"tau0": 0}, {"tau_min": 4}),
        *({"steps_per_epoch": 0}, {"steps_per_epoch": 1.5}, {"rule": "bb3"}, {"weight_decay": -1}),
    ],
)
def test_invalid_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        BB([torch.ones(1)], **options)


def test_a_group_cannot_set_what_the_model_shares():
    with pytest.raises(ValueError, match="whole model"):
        BB([{"params": [torch.ones(1)], "beta": 0.3}])


def test_refuses_sparse_gradients():
    table = torch.nn.Embedding(4, 2, sparse=True)
    with pytest.raises(RuntimeError, match="sparse"):
        BB(table.parameters()).step(lambda: table(torch.tensor([1])).sum().backward())
