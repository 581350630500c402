"""AutoBB's rate on unlike kinds of task, and its settings."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from waits import Waits

from specgrad.optim import AutoBB, weights

pytestmark = pytest.mark.filterwarnings("error:AutoBB", "error:The network")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def train(optimizer, loss, steps):
    """Return the first group's rate at each step."""
    rates = []
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
        rates.append(optimizer.param_groups[0]["lr"])
    return rates


def run(params, loss, steps, **options):
    return train(AutoBB(params, steps, **options), loss, steps)


def regression(model, offset=0, scale=1):
    def loss(step, size=16):
        x = torch.randn(size, 5, generator=torch.Generator().manual_seed(step))
        y = (x[:, :1] * x[:, 1:2]).tanh() + 0.5 * x[:, 2:3]
        return F.mse_loss(model(x), offset + scale * y)

    return loss


def stack(activation=nn.Tanh):
    torch.manual_seed(0)
    hidden = [layer for _ in range(2) for layer in (nn.Linear(32, 32), activation())]
    return nn.Sequential(nn.Linear(5, 32), activation(), *hidden, nn.Linear(32, 1))


def as_if_trained(model):
    """Training leaves a few large singular values."""
    for p in weights.matrices(list(model.parameters())):
        p.data += p.data.std() * torch.randn(len(p), 1) * torch.randn(p.shape[1])
    return model


@pytest.mark.parametrize(("start", "distance"), [(0, 1e-4), (0, 1.0), (1e-4, 1.0), (0, 1e4)])
@pytest.mark.parametrize(("loss", "factor"), [(torch.square, 1e-8), (torch.abs, 1e8)])
def test_needs_no_tuning_to_the_scale_of_x_or_of_the_loss(start, distance, factor, loss):
    x, target = nn.Parameter(start * torch.randn(20)), distance * torch.linspace(1, 2, 20)
    run([x], lambda _: factor * loss((x - target) / distance).mean(), 400)
    assert (x - target).abs().max() < 0.02 * distance


def test_a_zero_gradient_or_a_near_edge_of_the_domain_does_no_harm():
    still, near = torch.ones(2, requires_grad=True), torch.full((2,), 5e-4, requires_grad=True)
    run([still], lambda _: 0 * still.sum(), 50)
    run([near], lambda _: (near - 4e-2 * near.sqrt()).sum(), 300)
    assert still.tolist() == [1, 1] and near.tolist() == pytest.approx([4e-4] * 2, rel=0.01)


def test_a_mixture_finds_its_components():
    data = torch.tensor([-4.0, 0, 5])[torch.randint(3, (600, 32, 1))] + 0.4 * torch.randn(
        600, 32, 1
    )
    means, log_scales, logits = (nn.Parameter(torch.tensor([-k, 0, k])) for k in (1.0, 0.0, 0.0))

    def loss(step):
        z = (data[step] - means) / log_scales.exp()
        return -(logits.log_softmax(0) - log_scales - z.square() / 2).logsumexp(1).mean()

    run([means, log_scales, logits], loss, 600)
    assert means.tolist() == pytest.approx([-4, 0, 5], abs=0.1)
    assert log_scales.exp().tolist() == pytest.approx([0.4] * 3, abs=0.1)


def test_a_line_with_a_large_intercept_and_inputs_in_the_hundreds():
    """The noise alone gives a loss of 1."""
    line, x = nn.Linear(3, 1), 300 * torch.randn(600, 32, 3)
    y = x @ torch.tensor([[0.01], [-0.02], [0.005]]) + 8 + torch.randn(600, 32, 1)
    run(line.parameters(), lambda step: F.mse_loss(line(x[step]), y[step]), 600)
    assert F.mse_loss(line(x), y) < 1.3


def test_tables_that_start_near_zero_learn():
    tables = [nn.Parameter((2 * torch.rand(n, 2) - 1) * 1e-4) for n in (8, 32, 128, 512)]
    head, x = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 1)), torch.rand(300, 128)

    def loss(step):
        features = torch.cat([table[(x[step] * len(table)).long()] for table in tables], 1)
        return F.mse_loss(head(features)[:, 0], (40 * x[step] ** 2).sin())

    run([*tables, *head.parameters()], loss, 300)
    assert loss(0) < 0.01


def test_tables_large_or_small_do_not_set_the_rate_of_the_layers():
    def first_rate(*spreads):
        params = [*stack().parameters(), *(nn.Parameter(s * torch.randn(9, 16)) for s in spreads)]
        return run(params, lambda _: sum(p.sum() for p in params), 1)

    assert first_rate() == first_rate(*[1.0] * 9) == first_rate(*[1e-4] * 9) == first_rate(0, 0)


def test_four_times_the_width_halves_the_rate_over_the_weights_size():
    def first_rate(width):
        params = [nn.Parameter(torch.randn(width, width).sign() / width**0.5) for _ in range(2)]
        return run(params, lambda _: sum(p.sum() for p in params), 1, metric="diagonal")[0]

    assert first_rate(400) * 400**0.5 == pytest.approx(first_rate(100) * 100**0.5 / 2, rel=1e-3)


def test_sigmoid_layers_with_targets_far_from_zero():
    """Predicting the mean gives about 33."""
    loss = regression(model := stack(nn.Sigmoid), 50, 8)
    run(model.parameters(), loss, 1000)
    assert loss(10**6, 2000) < 2


def test_a_narrow_valley_is_told_from_noise():
    def swinging(noise):
        x, axes = nn.Parameter(torch.ones(30)), torch.linalg.qr(torch.randn(30, 30)).Q
        optimizer, widths = AutoBB([x], 1000), torch.logspace(-2, 0, 30)
        train(
            optimizer,
            lambda _: (widths * (axes @ (x - 3)) + noise * torch.randn(30)).square().sum(),
            300,
        )
        return optimizer.param_groups[0]["swinging"]

    assert swinging(0) > 0.25 > swinging(3)


@pytest.mark.parametrize("total", [None, -1, math.inf, 10**7])
def test_with_no_length_or_one_never_reached_it_beats_adams_defaults(total):
    losses = []
    for make in (lambda params: AutoBB(params, total), torch.optim.Adam):
        loss = regression(model := stack())
        train(make(model.parameters()), loss, 200)
        losses.append(loss(10**6, 2000))
    assert losses[0] < losses[1]


def test_trained_weights_take_small_steps_unless_a_normalisation_follows():
    def first_rate(prepare, norm=nn.Identity):
        layers = [part for _ in range(3) for part in (nn.Linear(64, 64), norm(64), nn.Tanh())]
        model = prepare(nn.Sequential(*layers))
        return run(model.parameters(), lambda _: model(torch.randn(16, 64))[:, :9].exp().sum(), 1)[
            0
        ]

    fresh = first_rate(lambda model: model)
    assert (
        first_rate(as_if_trained) < fresh / 10 and first_rate(as_if_trained, nn.BatchNorm1d) > fresh
    )


@pytest.mark.parametrize("is_trained", [True, False])
def test_a_backbone_that_joins_later_warms_up_and_is_spared_if_trained(is_trained):
    model = as_if_trained(stack()) if is_trained else stack()
    optimizer, loss = AutoBB(model[-1].parameters()), regression(model)
    before, weight = train(optimizer, loss, 120)[-1], model[2].weight.clone()
    optimizer.add_param_group({"params": model[:-1].parameters()})
    (after,) = train(optimizer, loss, 1)
    assert (after < before / 10) == is_trained
    assert 0 < (model[2].weight - weight).square().mean().sqrt() < after / 10


@pytest.mark.parametrize("steps", [500, 2500])
def test_noise_alone_moves_the_weights_no_further_in_a_longer_run(steps):
    params = [torch.randn(8, 8) for _ in range(2)]
    optimizer = AutoBB(params, steps, metric="diagonal")
    for params[0].grad, params[1].grad in torch.randn(steps, 2, 8, 8):
        optimizer.step()
    assert 2 < torch.stack(params).std() < 12


def test_says_when_a_network_has_collapsed():
    loss = regression(model := stack())
    train(optimizer := AutoBB(model.parameters(), 200), loss, 20)
    model[2].bias.data.fill_(30)
    with pytest.warns(UserWarning, match="collapsed"):
        train(optimizer, loss, 20)


def test_only_one_step_in_sixteen_waits_for_the_device():
    loss = regression(model := stack())
    train(optimizer := AutoBB(model.parameters()), loss, 128)
    waiting = []
    for step in range(129, 161):
        loss(step).backward()
        with Waits() as waits:
            optimizer.step()
        waiting += [step] * bool(waits.count)
    assert waiting == [144, 160]


def test_bad_settings_get_a_clear_message():
    x = torch.ones(2, requires_grad=True)
    for total in (0, 2.5, "9"):
        with pytest.raises(ValueError, match="total_steps"):
            AutoBB([x], total)
    with pytest.raises(ValueError, match="diagonal"):
        AutoBB([{"params": [x], "metric": "diag"}])


@pytest.mark.parametrize("place", ["keyword", "second argument", "group", "written"])
def test_an_lr_is_ignored_with_one_warning(place):
    def rates(lr):
        x = torch.ones(2, requires_grad=True)
        group = {"params": [x]} | ({"lr": lr} if lr and place == "group" else {})
        given = {"keyword": {"lr": lr}, "second argument": {"total_steps": lr}}.get(place, {})
        optimizer = AutoBB([group], **given)

        def loss(_):
            optimizer.param_groups[0].update({"lr": lr} if lr and place == "written" else {})
            return x.square().sum()

        return train(optimizer, loss, 9), x.tolist()

    with pytest.warns(UserWarning, match="ignores any lr") as warned:
        found = rates(0.5)
    assert len(warned) == 1 and found == rates(None)


def test_warns_once_past_total_steps_and_keeps_its_last_rate():
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="past total_steps") as warned:
        rates = train(AutoBB([x], 20), lambda _: x.square().sum(), 25)
    assert len(warned) == 1 and rates[19] == rates[-1] > 0


def test_decoupled_decay_is_adamws():
    x, y = (torch.ones(3, requires_grad=True) for _ in range(2))
    ours = AutoBB([x], 20, weight_decay=0.5, decoupled_weight_decay=True)
    theirs, y.grad = torch.optim.AdamW([y], weight_decay=0.5), torch.zeros(3)
    for theirs.param_groups[0]["lr"] in train(ours, lambda _: 0 * x.sum(), 20):
        theirs.step()
    assert x[0] < 0.99 and torch.allclose(x, y)


@pytest.mark.parametrize(("saved", "asked"), [(100, 1000), (1000, 100), (None, 1000), (1000, None)])
def test_on_resuming_the_longer_run_wins(saved, asked):
    x = torch.ones(2, requires_grad=True)
    optimizer = AutoBB([x], asked)
    optimizer.load_state_dict(AutoBB([x], saved).state_dict())
    assert optimizer.param_groups[0]["total_steps"] == 1000


@pytest.mark.parametrize("peak", [1e-4, 2e-2])
def test_an_older_state_of_trained_weights_keeps_about_its_rate(peak):
    """One run was a fine-tuning, and the other has trained those weights itself."""
    loss = regression(model := as_if_trained(stack()))
    train(first := AutoBB(model[2:5].parameters(), 500), loss, 50)
    saved = first.state_dict()
    saved["param_groups"][0].update(format_version=2, rate=peak)
    for part in (saved["param_groups"][0], *saved["state"].values()):
        for key in ("fragile", "swinging", "products", "moves", "is_layer"):
            part.pop(key, None)
    (optimizer := AutoBB(model[2:5].parameters())).load_state_dict(saved)
    assert peak / 5 < train(optimizer, loss, 100)[-1] < 50 * peak
