"""What users expect of any torch optimizer, for both of ours."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from helpers import DEVICES
from specgrad.optim import BB, AutoBB

OPTIMIZERS = {
    "bb": lambda params: BB(
        params, momentum=0.9, steps_per_epoch=4, rule="abbmin", weight_decay=0.01
    ),
    "auto": lambda params: AutoBB(params, total_steps=60, weight_decay=0.01),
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
@pytest.mark.parametrize("cut", [2, 11])
def test_resumes_from_a_distributed_checkpoint(make, cut, tmp_path):
    model, resumed = network(), network()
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
