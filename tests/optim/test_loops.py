"""AutoBB in the loops that people have. Most must end where the plain closure does."""

import copy
import io
import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from specgrad.optim import AutoBB

pytestmark = pytest.mark.filterwarnings("error:AutoBB")
STEPS = 60
X = torch.randn(STEPS, 8, 5, generator=torch.Generator().manual_seed(0)).double()


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8, bias=False), *middle, nn.Tanh(), nn.Linear(8, 1))


def autobb(model):
    """The diagonal metric, in which rounding is not magnified."""
    return AutoBB(model.parameters(), STEPS, metric="diagonal")


def loss_of(model, x):
    return (model(x) - x[..., :1].sin()).square().mean()


def with_closure(model, loss=loss_of, data=X):
    optimizer = autobb(model)

    def closure():
        optimizer.zero_grad()
        loss(model, x).backward()

    for x in data:  # noqa: B007
        optimizer.step(closure)
    return model


def with_batches(model, loss=loss_of, data=X, optimizer=None):
    optimizer = optimizer or autobb(model)
    for x in optimizer.batches(data):
        loss(model, x).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


def assert_same(model, other):
    torch.testing.assert_close([*model.parameters()], [*other.parameters()], rtol=0, atol=1e-6)


def test_batches_takes_the_closures_steps_and_random_draws():
    def noisy(model, x):
        return loss_of(model, x + 0.1 * (random.random() + np.random.rand()))

    ends = []
    for train in (with_closure, with_batches):
        random.seed(0), np.random.seed(0)
        ends.append((train(network(nn.Dropout()), noisy), torch.rand(1)))
    assert_same(ends[0][0], ends[1][0])
    assert ends[0][1] == ends[1][1]


def test_every_batch_is_seen_and_repeats_do_not_count():
    model, seen, last_passes = network(), [], []
    optimizer = autobb(model)
    for epoch in X.chunk(4):
        for index, x in optimizer.batches(enumerate(epoch)):
            seen.append(index)
            last_passes += [] if optimizer.will_repeat else [index]
            optimizer.zero_grad()
            loss_of(model, x).backward()
            optimizer.step()
    assert [index for index, _ in itertools.groupby(seen)] == last_passes == [*range(15)] * 4
    assert STEPS < len(seen) <= 1.1 * STEPS and optimizer.param_groups[0]["steps"] == STEPS


def test_a_loop_may_change_its_batches_in_place():
    def doubling(model, batch):
        return loss_of(model, batch.pop("x").mul_(2))

    changed = with_batches(network(), doubling, ({"x": x / 2} for x in X))
    assert_same(changed, with_closure(network()))


def test_a_loader_with_workers():
    loader = DataLoader(X.flatten(0, 1), batch_size=8, num_workers=1)
    assert_same(with_batches(network(), data=loader), with_closure(network()))


@pytest.mark.parametrize("index_is_inside", [True, False])
def test_accumulation_and_clipping(index_is_inside):
    def finish(model):
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)

    expected, model = network(), network()
    optimizer = autobb(expected)
    for x in optimizer.batches(X):
        optimizer.zero_grad()
        for part in x.chunk(4):
            loss_of(expected, part).backward()
        finish(expected)
        optimizer.step()

    optimizer, parts = autobb(model), X.view(-1, 2, 5)
    inside, outside = optimizer.batches(enumerate(parts)), enumerate(optimizer.batches(parts))
    for index, part in inside if index_is_inside else outside:
        loss_of(model, part).backward()
        if index % 4 == 3:
            finish(model)
            optimizer.step()
            optimizer.zero_grad()
    assert_same(model, expected)


@pytest.mark.parametrize("overflows", [(), (0, 1, 2), (1,), (3,), range(5, 99, 4)])
def test_a_grad_scaler_and_the_steps_that_it_skips(overflows):
    model, scaler = network(), torch.amp.GradScaler("cpu")
    optimizer, before = autobb(model), loss_of(model, X)
    for count, x in enumerate(optimizer.batches(X)):
        scaler.scale(loss_of(model, x) * (torch.inf if count in overflows else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
    assert loss_of(model, X) < before / 4
    if not overflows:
        assert_same(model, with_closure(network()))


def test_a_loop_that_steps_only_after_its_end_is_told():
    model = network()
    optimizer = AutoBB(model.parameters(), 10)
    with pytest.warns(UserWarning, match="no chance to measure"):
        for _ in range(10):
            for x in optimizer.batches(X[:3]):
                loss_of(model, x).backward()
            optimizer.step()


@pytest.mark.parametrize("cut", [1, 2, 7])
def test_resuming_in_mid_epoch(cut):
    model = network()
    optimizer, file = autobb(model), io.BytesIO()
    for done, x in optimizer.batches(enumerate(X, 1)):
        optimizer.zero_grad()
        loss_of(model, x).backward()
        optimizer.step()
        if done == cut and not optimizer.will_repeat:
            torch.save((model.state_dict(), optimizer.state_dict()), file)
    resumed, (weights, state) = network(), torch.load(io.BytesIO(file.getvalue()))
    optimizer = autobb(resumed)
    resumed.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert_same(with_batches(resumed, data=X[cut:], optimizer=optimizer), model)


def test_a_compiled_model_is_compiled_once_and_counts_each_batch_once():
    graphs = []
    compiled = torch.compile(loss_of, backend=lambda graph, _: graphs.append(graph) or graph)
    model = with_closure(network(nn.BatchNorm1d(8)), compiled)
    assert model[1].num_batches_tracked == STEPS and len(graphs) == 1
    assert_same(with_batches(network(nn.BatchNorm1d(8)), compiled), model)


@pytest.mark.filterwarnings("ignore:.*jit")
def test_a_scripted_model_counts_each_batch_once():
    model = with_closure(torch.jit.script(network(nn.BatchNorm1d(8))))
    assert model.state_dict()["1.num_batches_tracked"] == STEPS


def test_buffers_under_functional_call():
    model = network(nn.BatchNorm1d(8))
    buffers = copy.deepcopy(dict(model.named_buffers()))
    with_closure(
        model, lambda model, x: torch.func.functional_call(model, buffers, x).square().mean()
    )
    assert buffers["1.num_batches_tracked"] == STEPS


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell, self.state = nn.LSTMCell(5, 4), None

    def forward(self, x, state):
        h, c = self.cell(x, state)
        return (h - x[:, :4]).square().mean(), (h.detach(), c.detach())


@pytest.mark.parametrize("place", ["variable", "dictionary", "attribute", "in place"])
def test_a_state_carried_between_batches_advances_once(place):
    expected, passed_on = Recurrent(), {-1: None}

    def by_number(model, batch):
        value, state = model(batch[1], passed_on[batch[0] - 1])
        passed_on.setdefault(batch[0], state)
        return value

    with_closure(expected, by_number, enumerate(X))
    state, held, fixed = None, {"state": None}, torch.zeros(2, 8, 4)

    def loss(model, x):
        nonlocal state
        if place == "variable":
            value, state = model(x, state)
        elif place == "dictionary":
            value, held["state"] = model(x, held["state"])
        elif place == "attribute":
            value, model.state = model(x, model.state)
        else:
            value, pair = model(x, tuple(fixed.clone()))
            fixed.copy_(torch.stack(pair))
        return value

    assert_same(with_closure(Recurrent(), loss), expected)


def test_will_repeat_lets_a_loop_carry_a_state():
    model, state, given = Recurrent(), None, {}
    optimizer = autobb(model)
    for index, x in optimizer.batches(enumerate(X)):
        assert given.setdefault(index, state) is state
        optimizer.zero_grad()
        loss, passed_on = model(x, state)
        state = state if optimizer.will_repeat else passed_on
        loss.backward()
        optimizer.step()
    assert len(set(map(id, given.values()))) == STEPS


def test_a_closure_may_draw_from_its_own_generator():
    generator, other = (torch.Generator().manual_seed(1) for _ in range(2))
    drawn = with_closure(
        network(), lambda model, _: loss_of(model, torch.randn(8, 5, generator=generator))
    )
    assert_same(
        drawn, with_closure(network(), data=[torch.randn(8, 5, generator=other) for _ in X])
    )


def test_a_closure_may_draw_from_numpy():
    rng, other = np.random.default_rng(0), np.random.default_rng(0)
    drawn = with_closure(network(), lambda model, _: loss_of(model, X[rng.integers(STEPS)]))
    assert_same(drawn, with_closure(network(), data=[X[other.integers(STEPS)] for _ in X]))


@pytest.mark.parametrize("train", [with_closure, with_batches])
def test_a_batch_that_cannot_be_repeated_is_reported(train):
    batches = itertools.cycle(X)
    with pytest.warns(UserWarning, match="cannot measure.*closure"):
        train(network(), lambda model, _: loss_of(model, next(batches)))


def test_a_closure_that_only_returns_an_earlier_loss_is_reported():
    model = network()
    optimizer = autobb(model)
    (loss := loss_of(model, X[0])).backward()
    with pytest.warns(UserWarning, match="closure must call backward"):
        optimizer.step(lambda: loss)
