"""AutoBB's rate on unlike kinds of task, and its settings."""

import itertools
import math

import pytest
import torch
from networks import as_if_trained, regression, run, stack, train
from torch import nn
from torch.nn import functional as F
from waits import Waits

from specgrad.optim import BB, LBFGS, AutoBB

pytestmark = pytest.mark.filterwarnings("error:AutoBB", "error:The network")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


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


@pytest.mark.parametrize("steps", [500, 2500])
def test_noise_alone_moves_the_weights_no_further_in_a_longer_run(steps):
    params = [torch.randn(8, 8) for _ in range(2)]
    optimizer = AutoBB(params, steps, metric="diagonal")
    for params[0].grad, params[1].grad in torch.randn(steps, 2, 8, 8):
        optimizer.step()
    assert 2 < torch.stack(params).std() < 12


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
    for name, value in (("pretrained", "yes"), ("decay_steps", 0), ("decay_steps", "9")):
        with pytest.raises(ValueError, match=name):
            AutoBB([x], **{name: value})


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


@pytest.mark.parametrize("cycle", ["OneCycleLR", "CyclicLR"])
def test_a_scheduler_that_cycles_the_momentum_is_ignored_too(cycle):
    def end(scheduled):
        loss = regression(model := stack())
        optimizer = AutoBB(model.parameters(), 10)
        if scheduled:
            rates = (0.01, 11) if cycle == "OneCycleLR" else (0.001, 0.01, 3)
            scheduler = getattr(torch.optim.lr_scheduler, cycle)(optimizer, *rates)
        for _ in range(10):
            train(optimizer, loss, 1)
            if scheduled:
                scheduler.step()
        return model[0].weight

    with pytest.warns(UserWarning, match="ignores any lr"):
        scheduled = end(True)
    assert scheduled.equal(end(False))


def test_warns_once_past_total_steps_and_keeps_its_last_rate():
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="past total_steps") as warned:
        rates = train(AutoBB([x], 20), lambda _: x.square().sum(), 25)
    assert len(warned) == 1 and rates[19] == rates[-1] > 0


def test_adamws_decay_is_not_taken_for_an_l2_term_in_silence():
    x, adamw = torch.ones(3, requires_grad=True), {"betas": (0.9, 0.95), "weight_decay": 0.1}
    with pytest.warns(UserWarning, match="decoupled_weight_decay=True"):
        AutoBB([x], **adamw)
    AutoBB([x], **adamw, decoupled_weight_decay=True)  # a warning is an error here


def test_decoupled_decay_is_adamws():
    x, y = (torch.ones(3, requires_grad=True) for _ in range(2))
    ours = AutoBB([x], 20, weight_decay=0.5, decoupled_weight_decay=True)
    theirs, y.grad = torch.optim.AdamW([y], weight_decay=0.5), torch.zeros(3)
    for theirs.param_groups[0]["lr"] in train(ours, lambda _: 0 * x.sum(), 20):
        theirs.step()
    assert x[0] < 0.99 and torch.allclose(x, y)


@pytest.mark.parametrize(("asked", "scale"), [(150, 150), (3, 12), (math.inf, math.inf)])
@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_decay_steps_is_the_matrices_time_scale_at_any_rate(size, asked, scale):
    params = [nn.Parameter(size * torch.randn(shape)) for shape in ((6, 6), (6, 6), (6,))]
    before = [p.detach().clone() for p in params]
    run(params, lambda _: sum(0 * p.sum() for p in params), 200, decay_steps=asked)
    shares = sum(min(1, t / 20, (201 - t) / 140) for t in range(1, 201))
    torch.testing.assert_close(params[0].data, before[0] * math.exp(-shares / scale))
    assert params[2].equal(before[2])


def test_a_quick_decay_raises_the_rate_in_proportion():
    def rate(scale):
        params = list(stack().parameters())
        return run(params, lambda _: sum(0 * p.sum() for p in params), 200, decay_steps=scale)[0]

    assert rate(20) == pytest.approx(2 * rate(40)) and rate(200) == rate(None) < rate(40)


def test_decay_steps_keeps_a_small_noisy_set_from_being_memorised():
    x, test = torch.randn(256, 5), torch.randn(2000, 5)
    y = x[:, :1].sin() + 0.5 * torch.randn(256, 1)

    def held_out(**options):
        model, rows = stack(nn.ReLU), torch.randint(256, (800, 16))
        run(model.parameters(), lambda t: F.mse_loss(model(x[rows[t]]), y[rows[t]]), 800, **options)
        return F.mse_loss(model(test), test[:, :1].sin())

    assert held_out(decay_steps=32) < 0.8 * held_out()


def test_stacked_experts_train_as_separate_matrices_do():
    start, x = torch.randn(3, 16, 16).double() / 4, torch.randn(20, 3, 32, 16).double()
    stacked, separate = nn.Parameter(start.clone()), [nn.Parameter(w.clone()) for w in start]
    for params, metric in (([stacked], "stacked"), (separate, "auto")):
        optimizer = AutoBB(params, metric=metric)
        for batch in x[:3]:  # the rate is not yet steered
            optimizer.zero_grad()
            experts = torch.stack(params).view(3, 16, 16)
            ((batch @ experts).tanh() - batch).square().sum().backward()
            optimizer.step()
    moves = [(w - start).flatten() for w in (stacked, torch.stack(separate))]
    assert F.cosine_similarity(*moves, dim=0) > 0.9999


@pytest.mark.parametrize(("saved", "asked"), [(100, 1000), (1000, 100), (None, 1000), (1000, None)])
def test_on_resuming_the_longer_run_wins(saved, asked):
    x = torch.ones(2, requires_grad=True)
    optimizer = AutoBB([x], asked)
    optimizer.load_state_dict(AutoBB([x], saved).state_dict())
    assert optimizer.param_groups[0]["total_steps"] == 1000


@pytest.mark.parametrize(("ours", "theirs"), list(itertools.permutations([BB, AutoBB, LBFGS], 2)))
def test_the_state_of_another_optimizer_is_refused_by_its_name(ours, theirs):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match=f"is {theirs.__name__}'s, not {ours.__name__}'s"):
        ours([x]).load_state_dict(theirs([x]).state_dict())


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
