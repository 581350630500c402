import copy
import math

import pytest
import torch
from torch import nn

from specgrad.optim import AutoBB
from specgrad.optim.probe import Probe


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
    with pytest.raises(ValueError, match=r"optimizer.batches\(loader\).*closure"):
        optimizer.step()
    optimizer.step(lambda: x.sum().backward())
    with pytest.raises(ValueError, match="accumulation_steps"):
        optimizer.step(lambda: x.sum().backward())
    with pytest.raises(ValueError, match="lr_scale"):
        AutoBB([{"params": [x], "lr": 0.1}], total_steps=1)
    with pytest.raises(ValueError, match="total_steps"):
        AutoBB([x], total_steps=0)
    with pytest.raises(ValueError, match=r"no length.*max_steps"):
        AutoBB([x], total_steps=-1)
    with pytest.raises(ValueError, match="diagonal"):
        AutoBB([{"params": [x], "metric": "diag"}], total_steps=1)


def test_warns_once_past_total_steps_and_keeps_its_last_rate():
    x = torch.ones(2, requires_grad=True)
    optimizer, rates = AutoBB([x], total_steps=20), []
    with pytest.warns(UserWarning, match="past total_steps") as warned:
        for _ in range(25):
            optimizer.zero_grad()
            optimizer.step(lambda: x.square().sum().backward())
            rates.append(optimizer.param_groups[0]["lr"])
    assert len(warned) == 1 and rates[19] == rates[-1] > 0


@pytest.mark.parametrize("steps", [1, 2, 5, 19])
def test_the_shortest_runs_take_a_sample(steps):
    x = torch.ones(3, requires_grad=True)
    assert run([x], lambda _: x.square().sum(), steps) == steps + 1


def regression_batch(step, size=16):
    x = torch.randn(size, 5, generator=torch.Generator().manual_seed(step))
    return x, (x[:, :1] * x[:, 1:2]).tanh() + 0.5 * x[:, 2:3]


def stack(activation):
    torch.manual_seed(0)
    hidden = [layer for _ in range(2) for layer in (nn.Linear(32, 32), activation())]
    return nn.Sequential(nn.Linear(5, 32), activation(), *hidden, nn.Linear(32, 1))


@pytest.mark.filterwarnings("error")
def test_sigmoid_layers_with_targets_far_from_zero():
    """Predicting the mean gives about 33."""
    model = stack(nn.Sigmoid)

    def loss(step, size=16):
        x, y = regression_batch(step, size)
        return (model(x) - 50 - 8 * y).square().mean()

    run(list(model.parameters()), loss, 2500)
    assert loss(10**6, 2000) < 2


@pytest.mark.parametrize("steps", [500, 5000])
def test_noise_alone_moves_the_weights_no_further_in_a_longer_run(steps):
    """On a flat loss, as of saturated units, the rate rises to its ceiling."""
    torch.manual_seed(0)
    params, noise = [torch.randn(8, 8) for _ in range(2)], torch.randn(steps, 2, 8, 8)
    optimizer = AutoBB(params, steps, metric="diagonal")
    for gradients in optimizer.batches(noise):
        params[0].grad, params[1].grad = gradients
        optimizer.step()
    assert 4 < torch.stack(params).std() < 12


def test_inputs_in_unlike_units_are_not_taken_for_a_normalisation():
    torch.manual_seed(0)
    units = torch.logspace(-3, 3, 12)
    weights, gradient = torch.randn(30, 12) / units, torch.randn(30, 12) * units
    along = (weights * gradient).sum(1, keepdim=True) / weights.square().sum(1, keepdim=True)

    def normalised_size(gradient):
        p = weights.clone()
        probe = Probe(lambda: {p: gradient}, 1, is_check=False)
        p -= 1e-3 * gradient.sign()
        return probe.sample().normalised_size

    assert not normalised_size(gradient) and normalised_size(gradient - along * weights)


def test_says_when_a_network_has_collapsed():
    model = stack(nn.Tanh)

    def loss(step):
        if step == 20:
            model[2].bias.data.fill_(30)
        x, y = regression_batch(step)
        return (model(x) - y).square().mean()

    with pytest.warns(UserWarning, match="collapsed"):
        run(list(model.parameters()), loss, 200)


def test_the_rate_under_batch_norm_does_not_follow_the_kinks_down():
    def final_rate(norm):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(32, 64), norm, nn.Linear(64, 1).requires_grad_(False))
        optimizer, x = AutoBB(model[0].parameters(), 100), torch.randn(100, 16, 32)
        for batch in optimizer.batches(x):
            (1e4 * model(batch)).sin().mean().backward()  # rough at any useful length of step
            optimizer.step()
            optimizer.zero_grad()
        return optimizer.param_groups[0]["lr"]

    assert final_rate(nn.BatchNorm1d(64)) > 10 * final_rate(nn.Identity())


def test_the_metric_is_chosen_for_each_group_and_side():
    def extra_numbers(shape, metric):
        p = torch.ones(shape, requires_grad=True)
        optimizer = AutoBB([{"params": [p], "metric": metric}], 10)
        optimizer.step(lambda: p.sum().backward())
        return (
            sum(v.numel() for v in optimizer.state[p].values() if torch.is_tensor(v))
            - 2 * p.numel()
        )

    assert extra_numbers((8, 3, 2), "auto") == 2 * (8**2 + 6**2)
    assert extra_numbers((300, 4), "auto") == extra_numbers((50_000, 4), "matrix") == 2 * 4**2
    assert extra_numbers((300, 4), "matrix") == 2 * (300**2 + 4**2)
    assert extra_numbers((8, 6), "diagonal") == extra_numbers((0, 6), "auto") == 0


def test_decoupled_decay_is_adamws():
    x, y = (torch.ones(3, requires_grad=True) for _ in range(2))
    ours = AutoBB([x], 20, weight_decay=5, decoupled_weight_decay=True)
    theirs = torch.optim.AdamW([y], weight_decay=5)
    for _ in range(20):
        x.grad, y.grad = None, torch.zeros(3)
        ours.step(lambda: (0 * x).sum().backward())
        theirs.param_groups[0]["lr"] = ours.param_groups[0]["lr"]
        theirs.step()
    assert x[0] < 0.99 and torch.allclose(x, y)


@pytest.mark.parametrize(("saved", "asked"), [(100, 1000), (1000, 100)])
def test_on_resuming_the_longer_run_wins(saved, asked):
    x = torch.ones(2, requires_grad=True)
    optimizer = AutoBB([x], asked)
    optimizer.load_state_dict(AutoBB([x], saved).state_dict())
    assert optimizer.param_groups[0]["total_steps"] == 1000
