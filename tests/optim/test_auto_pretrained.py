"""What AutoBB takes for pretrained, how it fine-tunes, and when it warns."""

import copy
import itertools
import math
import re

import pytest
import torch
from networks import as_if_trained, regression, run, stack, train
from torch import nn
from torch.nn import functional as F
from waits import Waits

from specgrad.optim import AutoBB

pytestmark = pytest.mark.filterwarnings("error:AutoBB", "error:The network")
DINO = "facebook/dinov2-small"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def layers(count=6, width=64):
    return nn.Sequential(*(nn.Linear(width, width) for _ in range(count)))


def initialised(init):
    model = layers()
    for layer in model:
        init(layer.weight)
    return model


def adapters(second, rank=4, count=4):
    sides = [(64, rank), (rank, 64)] * count
    model = nn.Sequential(*(nn.Linear(*pair, bias=False) for pair in sides))
    for up in model[1::2]:
        second(up.weight)
    return model


def chain(*widths):
    return nn.Sequential(*(nn.Linear(*pair) for pair in itertools.pairwise(widths)))


def trained_norms(count):
    return nn.ParameterList(1 + torch.randn(64) / 9 for _ in range(count))


def with_odd_matrices():
    """As a formula makes them, or a stray value of a truncated normal."""
    model = layers(12)
    model[0].weight.data[:] = torch.arange(64.0).sqrt()
    model[-2].weight.data[0, 0] = 5
    return model


def flat_spectrum():
    """Half of each matrix's directions are stronger, as after AutoBB's own training."""
    model = layers()
    for layer in model:
        axes = torch.linalg.qr(torch.randn(64, 64)).Q[:, :32]
        layer.weight.data += axes @ axes.T @ layer.weight.data
    return model


def after_a_step(params, **options):
    optimizer = AutoBB(params, 100, **options)
    everything = [p for group in optimizer.param_groups for p in group["params"]]
    assert optimizer.pretrained is None and optimizer.takes_for_pretrained(everything[0]) is None
    train(optimizer, lambda _: sum((p * torch.randn_like(p)).sum() for p in everything), 1)
    return optimizer


FRESH = {
    "layers": layers,
    "one layer": lambda: nn.Linear(20, 3),
    "orthogonal": lambda: initialised(nn.init.orthogonal_),
    "a transformer": lambda: nn.TransformerEncoderLayer(32, 2, 64),
    "convolutions": lambda: nn.Sequential(
        nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16), nn.Conv2d(16, 8, 3)
    ),
    "an LSTM": lambda: nn.Sequential(nn.Embedding(90, 16), nn.LSTM(16, 32, 2)),
    "an autoencoder": lambda: nn.Sequential(nn.Linear(99, 4), nn.Linear(4, 99)),
    "a deep autoencoder": lambda: chain(300, 64, 8, 64, 300),
    "noisy gains": lambda: nn.Sequential(layers(2), trained_norms(2)),
    "a funnel": lambda: chain(512, 64, 8),
    "one output": lambda: chain(8, 64, 1),
    "a few vectors": lambda: nn.LayerNorm(9),
}
PRETRAINED = {
    "layers": lambda: as_if_trained(layers()),
    "layers before norms": lambda: nn.Sequential(as_if_trained(layers()), nn.BatchNorm1d(64)),
    "one block and a head": lambda: nn.Sequential(as_if_trained(layers(2)), nn.Linear(64, 9)),
    "LoRA": lambda: adapters(nn.init.zeros_),
    "LoRA on one layer": lambda: adapters(nn.init.zeros_, count=1),
    "factors of a high rank": lambda: adapters(nn.init.orthogonal_, rank=32),
    "a prompt and a head": lambda: nn.Sequential(nn.Embedding(4, 64), nn.Linear(64, 9)),
    "a prefix and a head": lambda: nn.Sequential(nn.Embedding(4, 512), nn.Linear(64, 2)),
    "two norms and a head": lambda: nn.Sequential(trained_norms(2), nn.Linear(64, 1)),
    "no large singular value": flat_spectrum,
    "random adapters": lambda: adapters(nn.init.normal_),
    "norms and a head": lambda: nn.Sequential(
        *(nn.LayerNorm(64) for _ in range(9)), nn.Linear(64, 9)
    ),
}


@pytest.mark.parametrize("build", FRESH.values(), ids=FRESH)
def test_a_new_network_is_taken_for_fresh_unless_the_user_knows_better(build):
    assert after_a_step(build().parameters()).pretrained is False
    assert after_a_step(build().parameters(), pretrained=True).pretrained is True


@pytest.mark.parametrize("build", PRETRAINED.values(), ids=PRETRAINED)
def test_anything_else_is_taken_for_pretrained_unless_the_user_knows_better(build):
    assert after_a_step(build().parameters()).pretrained is True
    assert after_a_step(build().parameters(), pretrained=False).pretrained is False


def test_a_few_odd_matrices_leave_the_rest_of_a_new_network_fresh():
    optimizer = after_a_step((model := with_odd_matrices()).parameters())
    assert sum(map(optimizer.takes_for_pretrained, model.parameters())) == 2


def test_a_group_may_say_for_itself():
    body, head = layers(), layers(2)
    groups = [{"params": body.parameters(), "pretrained": True}, {"params": head.parameters()}]
    optimizer = after_a_step(groups)
    assert all(map(optimizer.takes_for_pretrained, body.parameters()))
    assert not any(map(optimizer.takes_for_pretrained, head.parameters()))


def test_a_new_head_has_a_rate_of_its_own():
    body, head = as_if_trained(layers(12, 256)), nn.Linear(256, 9)
    groups = [{"params": body.parameters()}, {"params": head.parameters()}]
    of_body, of_head = (group["lr"] for group in after_a_step(groups).param_groups)
    assert of_head > 2 * of_body


def tuned_rates(features=1.0, reach=1.0, head_size=1.0, outputs=9, factor=1.0):
    """Of some trained vectors and of a new head, where the gradient is pure noise."""
    torch.manual_seed(0)
    body, head = trained_norms(16), nn.Linear(64, outputs)
    head.weight.data *= head_size
    optimizer = AutoBB([{"params": body.parameters()}, {"params": head.parameters()}])
    sizes = {head.weight: features, head.bias: 1.0}
    for _ in range(60):
        for p in [*body, *sizes]:
            p.grad = factor * sizes.get(p, reach * features) * torch.randn_like(p)
        optimizer.step()
    return [group["lr"] for group in optimizer.param_groups]


@pytest.mark.parametrize("outputs", [1, 9])
def test_a_head_on_faint_features_gets_a_higher_rate(outputs):
    usual, faint = (tuned_rates(features, outputs=outputs) for features in (1.0, 0.1))
    assert faint[1] > 3 * usual[1] and faint[0] == pytest.approx(usual[0], rel=0.05)


def test_weights_that_barely_reach_the_loss_get_a_higher_rate_at_any_scale_of_it():
    usual, faint = tuned_rates(), tuned_rates(reach=1e-3)
    assert faint[0] > 3 * usual[0]
    assert tuned_rates(reach=1e-3, factor=1024) == pytest.approx(faint, rel=1e-3)


@pytest.mark.parametrize("head_size", [0, 1e-3])
def test_a_head_that_begins_at_about_zero_neither_starves_nor_hastens_the_rest(head_size):
    usual, (of_body, of_head) = tuned_rates(), tuned_rates(reach=1e-3, head_size=head_size)
    assert of_head > usual[1] / 2 and of_body < 2 * usual[0]


@pytest.mark.parametrize("is_trained", [True, False])
def test_a_backbone_that_joins_later_warms_up_and_is_spared_if_trained(is_trained):
    model = as_if_trained(stack()) if is_trained else stack()
    optimizer, loss = AutoBB(model[-1].parameters()), regression(model)
    before, weight = train(optimizer, loss, 120)[-1], model[2].weight.clone()
    optimizer.add_param_group({"params": model[:-1].parameters()})
    train(optimizer, loss, 1)
    after = optimizer.param_groups[1]["lr"]
    assert optimizer.takes_for_pretrained(model[2].weight) == is_trained == (after < before / 5)
    assert 0 < (model[2].weight - weight).square().mean().sqrt() < after / 10


def test_the_rate_climbs_on_a_slope_and_falls_where_steps_overshoot():
    def rise(loss):
        model = layers(2, 8)
        optimizer = AutoBB(model.parameters(), pretrained=True)
        rates = train(optimizer, lambda _: sum(map(loss, model.parameters())), 60)
        return rates[-1] / rates[0]

    starts = {}
    at_the_bottom = rise(lambda p: (p - starts.setdefault(p, p.detach() + 1e-6)).square().sum())
    assert at_the_bottom < 5 and 20 < rise(torch.sum) < 40


def test_a_climb_ceases_to_wait_for_the_device():
    loss = regression(model := stack())
    train(optimizer := AutoBB(model.parameters(), pretrained=True), loss, 130)
    waiting = 0
    for step in range(32):
        loss(step).backward()
        with Waits() as waits:
            optimizer.step()
        waiting += bool(waits.count)
    assert 0 < waiting <= 4


def harmed(harm, outputs=1):
    model = nn.Sequential(stack()[:-1], nn.Linear(32, outputs))
    x, y = torch.randn(60, 16, 5), torch.randn(60, 16, outputs)
    optimizer = AutoBB(model.parameters(), 200)
    train(optimizer, lambda step: F.mse_loss(model(x[step]), y[step]), 20)
    with torch.no_grad():
        harm(model)
    train(optimizer, lambda step: F.mse_loss(model(x[step + 20]), y[step + 20]), 40)


@pytest.mark.parametrize(
    ("harm", "outputs", "expected"),
    [
        (lambda model: model[0][2].bias.fill_(30), 1, "collapsed"),
        (lambda model: model[0][4].bias.fill_(30), 9, "collapsed"),
        (lambda model: model[1].weight.mul_(1e4), 1, "blown up"),
        (lambda model: model[1].bias.fill_(math.nan), 9, "not finite"),
    ],
)
def test_says_once_when_a_network_has_gone_wrong(harm, outputs, expected):
    with pytest.warns(UserWarning, match=f"{expected}.*pretrained=True") as warned:
        harmed(harm, outputs)
    assert len(warned) == 1


def test_a_last_batch_of_one_or_a_start_near_zero_is_no_cause_for_alarm():
    model = nn.Sequential(stack(nn.ReLU)[:-1], nn.Linear(32, 5))
    batches = torch.randn(49, 5).split(16)
    run(model.parameters(), lambda t: F.mse_loss(model(batches[t % 4]), batches[t % 4]), 200)
    a, b = (nn.Parameter(1e-7 * torch.randn(9, 9)) for _ in range(2))
    run([a, b], lambda _: (a @ b - torch.eye(9)).square().sum(), 100)


@pytest.fixture(scope="module")
def dino():
    """DINOv2 for pictures of 28 × 28, with a new head."""
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    try:
        model = transformers.AutoModelForImageClassification.from_pretrained(DINO, num_labels=10)
    except OSError:
        pytest.skip(f"needs a network, to load {DINO}")
    embeddings = model.dinov2.embeddings
    table = embeddings.interpolate_pos_encoding(torch.zeros(1, 5, 384), 28, 28)
    embeddings.position_embeddings = nn.Parameter(table.detach().clone())
    return model


def fine_tuning(dino, part):
    model, patterns = copy.deepcopy(dino), torch.randn(10, 1, 5, 5)
    for name, p in model.named_parameters():
        p.requires_grad_(bool(re.search(f"{part}|classifier", name)))
    if part == "lora":
        peft = pytest.importorskip("peft")
        targets = {"target_modules": r".*\.(query|value|q_proj|v_proj)", "lora_alpha": 16}
        model = peft.get_peft_model(
            model, peft.LoraConfig(modules_to_save=["classifier"], **targets)
        )

    def loss(_, size=8):
        y = torch.randint(10, (size,))
        x = F.interpolate(patterns[y] + 0.4 * torch.randn(size, 1, 5, 5), 28, mode="bilinear")
        return model(pixel_values=x.expand(-1, 3, -1, -1), labels=y).loss

    return [p for p in model.parameters() if p.requires_grad], loss


@pytest.mark.parametrize("part", ["lora", "norm"])
def test_a_vision_transformer_learns(dino, part):
    """A guess has a loss of 2.3."""
    params, loss = fine_tuning(dino, part)
    run(params, loss, 60)
    assert loss(0, 64) < 1.3


def test_its_collapse_at_the_rate_of_a_fresh_network_is_reported(dino):
    params, loss = fine_tuning(dino, "bias")
    with pytest.raises(UserWarning, match="collapsed"):
        run(params, loss, 100, pretrained=False)
