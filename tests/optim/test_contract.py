"""What users expect of any torch optimizer, for both of ours."""

import copy
import io
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from helpers import DEVICES
from specgrad.optim import BB, AutoBB

OPTIMIZERS = {
    "bb": partial(BB, momentum=0.9, steps_per_epoch=4, rule="abbmin", weight_decay=0.01),
    "auto": partial(AutoBB, total_steps=60, weight_decay=0.01),
    "climbing": partial(AutoBB, total_steps=60, weight_decay=0.01, pretrained=True),
}
pytestmark = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)


def network(dtype=torch.float32, device="cpu"):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1)).to(device, dtype)


def loss_on(model, step):
    x = torch.randn(16, 4, generator=torch.Generator().manual_seed(step)).to(model[0].weight)
    return (model(x) - x[:, :1] * 2).square().mean() / 10


def train(model, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        loss = loss_on(model, step)
        loss.backward()
        return loss

    losses = []
    for step in steps:  # noqa: B007
        losses.append(optimizer.step(closure).item())
    return losses


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_trains(make, dtype, device):
    model = network(dtype, device)
    before = loss_on(model, 99)
    train(model, make(model.parameters()), range(60))
    assert loss_on(model, 99) < before / 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("cut", [0, 1, 4, 11, 30])
def test_resumes_bit_for_bit(make, cut, dtype):
    model, resumed = network(dtype), network(dtype)
    optimizer, file = make(model.parameters()), io.BytesIO()
    train(model, optimizer, range(cut))
    torch.save((model.state_dict(), optimizer.state_dict()), file)
    expected = train(model, optimizer, range(cut, 60))

    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other = make(resumed.parameters())
    resumed.load_state_dict(weights)
    other.load_state_dict(state)
    assert train(resumed, other, range(cut, 60)) == expected


def test_a_deep_copy_goes_on_alike(make):
    model = network()
    optimizer = make(model.parameters())
    train(model, optimizer, range(10))
    twins = copy.deepcopy((model, optimizer))
    assert train(*twins, range(10, 40)) == train(model, optimizer, range(10, 40))


def test_gradients_and_the_returned_loss_are_the_closures(make):
    model = network()
    optimizer = make(model.parameters())
    for step in range(15):
        loss = loss_on(model, step)
        expected = torch.autograd.grad(loss, list(model.parameters()))
        assert train(model, optimizer, [step]) == [loss.item()]
        assert all(map(torch.equal, expected, (p.grad for p in model.parameters())))


def test_leaves_parameters_without_a_gradient_alone(make):
    model, unused = network(), nn.Parameter(torch.ones(3))
    model[0].bias.requires_grad_(False)
    frozen = model[0].bias.clone()
    groups = [{"params": []}, {"params": [unused]}, {"params": list(model.parameters())}]
    before = loss_on(model, 99)
    train(model, make(groups), range(60))
    assert torch.equal(model[0].bias, frozen) and unused.tolist() == [1, 1, 1]
    assert loss_on(model, 99) < before / 2


def test_a_group_added_later_trains(make):
    model = network()
    optimizer, before = make(model[2].parameters()), model[0].weight.clone()
    train(model, optimizer, range(13))
    optimizer.add_param_group({"params": model[0].parameters()})
    train(model, optimizer, range(13, 40))
    assert not torch.equal(model[0].weight, before) and model[0].weight.isfinite().all()


def test_refuses_foreign_and_newer_states(make):
    optimizer = make(network().parameters())
    state = optimizer.state_dict()
    state["param_groups"][0]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade specgrad"):
        optimizer.load_state_dict(state)
    with pytest.raises(ValueError, match="did not write it"):
        optimizer.load_state_dict(torch.optim.SGD(network().parameters()).state_dict())


def test_a_lazy_layer_may_wait(make):
    model, head = network(), nn.LazyLinear(1)
    optimizer = make([*model.parameters(), *head.parameters()])
    train(model, optimizer, range(10))
    optimizer.load_state_dict(optimizer.state_dict())
    model.append(head)(torch.ones(4))
    before = head.weight.clone()
    train(model, optimizer, range(10, 30))
    assert not torch.equal(head.weight, before)


def test_a_scheduler_is_not_met_with_silence(make):
    model = network()
    optimizer = make(model.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1.0)
    with pytest.warns(UserWarning, match="Remove the scheduler") as warned:
        for step in range(5):
            train(model, optimizer, [step])
            scheduler.step()
    assert len(warned) == 1


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("cut", [2, 11])
def test_resumes_from_a_distributed_checkpoint(make, cut, dtype, tmp_path):
    model, resumed = network(dtype), network(dtype)
    optimizer, other = make(model.parameters()), make(resumed.parameters())
    train(model, optimizer, range(cut))
    keys = ("model", "optimizer")
    checkpoint.save(
        dict(zip(keys, get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path
    )
    state = dict(zip(keys, get_state_dict(resumed, other), strict=True))
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        resumed, other, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    assert train(resumed, other, range(cut, 30)) == train(model, optimizer, range(cut, 30))


def losses(make, steps=20, **options):
    model = network()
    return train(model, make(model.parameters(), **options), range(steps))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("cause", ["gradient", "decay"])
def test_steps_below_the_last_place_of_half_precision_add_up(make, dtype, cause):
    def end(dtype):
        x = nn.Parameter(torch.linspace(1, 1.75, 4).to(dtype))
        slow = {"params": [x], "lr" if make.func is BB else "lr_scale": 1e-3}
        options = {"weight_decay": 0.02 * (cause == "decay")}
        optimizer = make([slow], **options | ({"rule": "constant"} if make.func is BB else {}))
        for _ in range(60):
            x.grad = torch.full_like(x, (cause == "gradient") / 64)
            optimizer.step()
        return x.detach().float() + optimizer.state[x].get("residue", 0)

    moved = torch.linspace(1, 1.75, 4) - end(torch.float32)
    assert moved.min() > 1e-3
    torch.testing.assert_close(end(dtype), end(torch.float32), rtol=0, atol=moved.min() / 20)


def test_a_half_precision_weight_that_is_pruned_stays_zero(make):
    model = network(torch.bfloat16)
    train(model, optimizer := make(model.parameters()), range(9))
    optimizer.param_groups[0].update(lr=0.0, lr_scale=0.0)
    model[0].weight.data.zero_()
    with warnings.catch_warnings(action="ignore"):
        train(model, optimizer, [9])
    assert not model[0].weight.any()


def test_hooks_on_the_state_have_their_effect(make):
    model, key = network(), "momentum_buffer" if make.func is BB else "mean"
    params = list(model.parameters())
    train(model, old := make(params), range(3))
    old.register_state_dict_post_hook(lambda _, saved: saved["state"][0].update(seen=True))
    new, seen = make(params[::-1]), []
    new.register_load_state_dict_pre_hook(
        lambda _, saved: saved | {"state": {3 - i: s for i, s in saved["state"].items()}}
    )
    new.register_load_state_dict_post_hook(lambda o: o.state[params[1]][key].zero_())
    new.register_step_post_hook(lambda *_: seen.append(True))
    new.load_state_dict(copy.deepcopy(old.state_dict()))
    assert new.state[params[0]][key].equal(old.state[params[0]][key])
    assert new.state[params[0]]["seen"] and not new.state[params[1]][key].any()
    train(model, new, [3])
    assert seen == [True]


@pytest.mark.parametrize("in_group", [False, True])
def test_maximize_climbs_the_negative_loss(make, in_group):
    model = network()
    asked = [{"params": model.parameters()} | ({"maximize": True} if in_group else {})]
    optimizer, found = make(asked, maximize=not in_group), []
    for step in range(20):
        optimizer.zero_grad()
        found.append(loss_on(model, step))
        (-found[-1]).backward()
        optimizer.step()
    assert [loss.item() for loss in found] == pytest.approx(losses(make), rel=1e-4)


def test_a_configuration_for_adamw_runs(make):
    usual = {"eps": 1e-8, "fused": True, "foreach": False, "amsgrad": False}
    assert losses(make, betas=(0.5, 0.999), **usual) == losses(make, momentum=0.5) != losses(make)
    with pytest.raises(ValueError, match="no amsgrad"):
        losses(make, amsgrad=True)
    with pytest.raises(TypeError, match="'beats'"):
        losses(make, beats=(0.9, 0.99))


def test_a_compiled_step_is_not_compiled_again(make):
    model, graphs = network(), []
    optimizer = make(model.parameters())
    torch.compiler.reset()
    optimizer.step = torch.compile(optimizer.step, backend=lambda g, _: graphs.append(g) or g)
    expected, found = losses(make), []
    for step in range(20):
        optimizer.zero_grad()
        found.append(loss_on(model, step))
        found[-1].backward()
        optimizer.step()
    assert len(graphs) <= 1 and [loss.item() for loss in found] == expected
