import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from helpers import f64
from specgrad.optim import AutoBB


def run(params, loss, steps, **options):
    """Return the number of closure calls."""
    optimizer, calls = AutoBB(params, total_steps=steps, **options), []

    def closure():
        optimizer.zero_grad()
        calls.append(value := loss(step))
        value.backward()
        return value

    for step in range(steps):  # noqa: B007
        optimizer.step(closure)
    return len(calls)


def test_follows_its_formulas():
    rng, total = np.random.default_rng(0), 200
    curvature, noise = rng.uniform(0.5, 9, 6), rng.normal(0, 0.5, (total, 6))
    x0 = rng.normal(size=6)
    x, m, v, rate, samples, probes = x0, 0, 0, 1e-3, 0, 0
    for t in range(1, total + 1):
        g = curvature * x + noise[t - 1]
        m, v = 0.9 * m + 0.1 * g, 0.99 * v + 0.01 * g * g
        metric = np.sqrt(v / (1 - 0.99**t))
        metric += 1e-3 * metric.mean()
        u = (0.9 * m + 0.1 * g) / (1 - 0.9 ** (t + 1)) / metric
        if (samples < 3 or t % 12 == 0) and probes < total // 10:
            probes += 1
            sample = min(1.25 * (u @ (metric * u)) / (u @ (curvature * u)), 10 * rate)
            samples += samples > 0 or sample < 10 * rate
            weight = max(0.03, 1 / max(1, samples))
            rate = 1 / ((1 - weight) / rate + weight / sample)
        x = x - rate * min(1, t / (0.1 * total), (total + 1 - t) / (0.7 * total)) * u

    p = f64(x0).requires_grad_()
    run([p], lambda step: (f64(curvature) * p * p / 2 + f64(noise[step]) * p).sum(), total)
    np.testing.assert_allclose(p.detach(), x, rtol=1e-6)


@pytest.mark.parametrize("steps", [10, 25, 60, 1000])
def test_probes_cost_at_most_a_tenth_more(steps):
    x = torch.ones(3, requires_grad=True)
    assert steps < run([x], lambda _: (x - 1e4).square().sum(), steps) <= 1.1 * steps


@pytest.mark.parametrize("distance", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("loss", [torch.square, torch.abs])
def test_needs_no_tuning_to_the_scale_of_x_or_of_the_loss(distance, factor, loss):
    x, target = torch.zeros(20, requires_grad=True), distance * torch.linspace(1, 2, 20)
    run([x], lambda _: factor * loss((x - target) / distance).mean(), 400)
    assert (x - target).abs().max() < 0.02 * distance


def test_a_zero_gradient_or_a_probe_outside_the_domain_does_no_harm():
    still, near = torch.ones(2, requires_grad=True), torch.full((2,), 5e-4, requires_grad=True)
    run([still], lambda _: 0 * still.sum(), 50)
    run([near], lambda _: (near - 4e-2 * near.sqrt()).sum(), 300)
    assert still.tolist() == [1, 1] and near.tolist() == pytest.approx([4e-4] * 2, rel=0.01)


def test_a_probe_sees_the_same_mask_and_leaves_no_trace():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 16), nn.BatchNorm1d(16), nn.Dropout(), nn.Linear(16, 1))
    twin, x, masks = copy.deepcopy(model), torch.randn(8, 3), []
    model[2].register_forward_hook(lambda module, inputs, output: masks.append(output == 0))
    torch.manual_seed(1)
    twin(x)
    expected = torch.rand(1)
    torch.manual_seed(1)
    assert run([{"params": model.parameters()}], lambda _: model(x).square().mean(), 1) == 2
    assert torch.equal(*masks) and torch.equal(torch.rand(1), expected)
    assert all(map(torch.equal, model.buffers(), twin.buffers()))


def test_an_error_in_a_probe_leaves_the_weights_as_they_were():
    x, calls = torch.ones(2, requires_grad=True), iter([1.0])
    with pytest.raises(StopIteration):
        run([x], lambda _: next(calls) * x.sum(), 10)
    assert x.tolist() == [1, 1]


@pytest.mark.parametrize("feature", ["clipping", "autocast", "accumulation"])
def test_works_with_features_inside_the_closure(feature):
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 1)), torch.randn(64, 4)
    optimizer = AutoBB(model.parameters(), total_steps=300)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        for part in x.chunk(4 if feature == "accumulation" else 1):
            loss = (model(part) - 3 * part[:, :1]).square().mean()
            loss.backward()
        if feature == "clipping":
            nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        return loss

    with torch.autocast("cpu", enabled=feature == "autocast", cache_enabled=False):
        losses = [optimizer.step(closure).item() for _ in range(300)]
    assert losses[-1] < losses[0] / 100 and math.isfinite(max(losses))


def test_misuse_gets_a_clear_message():
    x = torch.ones(2, requires_grad=True)
    optimizer = AutoBB([x], total_steps=100)
    with pytest.raises(ValueError, match="closure"):
        optimizer.step()
    optimizer.step(lambda: x.sum().backward())
    with pytest.raises(ValueError, match="accumulation_steps"):
        optimizer.step(lambda: x.sum().backward())
    with pytest.raises(ValueError, match="lr_scale"):
        AutoBB([{"params": [x], "lr": 0.1}], total_steps=1)
    with pytest.raises(ValueError, match="total_steps"):
        AutoBB([x], total_steps=0)


def test_warns_once_past_total_steps_and_keeps_its_last_rate():
    x = torch.ones(2, requires_grad=True)
    optimizer, rates = AutoBB([x], total_steps=20), []
    with pytest.warns(UserWarning, match="past total_steps") as warned:
        for _ in range(25):
            optimizer.zero_grad()
            optimizer.step(lambda: x.square().sum().backward())
            rates.append(optimizer.param_groups[0]["lr"])
    assert len(warned) == 1 and rates[19] == rates[-1] > 0
