"""AutoBB's eigenbases: which sides get one, what they cost, and which entries they may move."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from specgrad.optim import AutoBB, basis


def state_of(shape, metric, device="meta"):
    state = {"mean": torch.zeros(shape, device=device)}
    basis.start(state, metric)
    return state


@pytest.mark.parametrize(
    ("shape", "metric", "lengths"),
    [
        ((8, 3, 2), "auto", [8, 6]),
        ((768, 3072), "auto", [384, 384]),
        ((768, 3072), "matrix", [768, 384]),
        ((28_672, 8192), "auto", [383, 373]),
        ((64, 576), basis.TRAINED, [64, 0]),
        ((8, 768), "auto", [8, 32]),
        ((300, 4), "auto", [0, 4]),
        ((300, 4), "matrix", [300, 4]),
        ((50_000, 64), "matrix", [0, 64]),
        ((50_257, 768), "auto", [0, 0]),
        ((8, 6), "diagonal", [0, 0]),
        ((0, 6), "auto", [0, 0]),
    ],
)
def test_the_length_of_each_sides_blocks(shape, metric, lengths):
    state = state_of(shape, metric)
    assert [state[side].shape[1] if side in state else 0 for side in basis.SIDES] == lengths


def test_distilgpt2_takes_under_14_bytes_a_parameter():
    layer = [(768, 2304), (768, 768), (768, 3072), (3072, 768)]
    states = [state_of(shape, "auto") for shape in [(50_257, 768), (1024, 768), *6 * layer]]
    count = sum(state["mean"].numel() for state in states)
    squares_and_masks = 5 * count
    assert (
        sum(t.nbytes for state in states for t in state.values()) + squares_and_masks < 14 * count
    )


@pytest.mark.parametrize("shape", [(301, 7), (7, 301), (7, 100, 3), (520, 515)])
def test_blocks_are_the_eigenvectors_of_the_gram_matrixs_diagonal_blocks(shape):
    torch.manual_seed(0)
    state, gradient = state_of(shape, "auto", "cpu"), torch.randn(shape)
    state.update(count=2, square=torch.ones(shape), mean=gradient.clone())
    basis.observe(state, gradient)
    basis.refresh(state)
    dense, G = {}, gradient.flatten(1)
    for side, rows in zip(basis.SIDES, (G, G.T), strict=True):
        length = state[side].shape[1]
        blocks = [block[:, : len(block)] for block in state[side].split(length)]
        dense[side] = torch.block_diag(*blocks)
        for block, part in zip(blocks, rows.split(length), strict=True):
            gram = block.T @ part @ part.T @ block
            assert (gram - gram.diag().diag()).abs().max() < 1e-4 * gram.max()
    close = {"atol": 1e-3, "rtol": 0}
    torch.testing.assert_close(
        state["mean"].flatten(1), dense["left"].T @ G @ dense["right"], **close
    )
    torch.testing.assert_close(basis.out_of(state, state["mean"]), gradient, **close)
    torch.testing.assert_close(state["square"], torch.ones(shape), **close)


@pytest.mark.parametrize("masked_from", [0, 20])
@pytest.mark.parametrize("is_pruned", [True, False])
def test_weights_with_a_masked_gradient_stay(masked_from, is_pruned):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1))
    optimizer, weight, free = (
        AutoBB(model.parameters(), 70),
        model[0].weight,
        torch.rand(32, 8) > 0.8,
    )
    for step, x in enumerate(torch.randn(70, 32, 8)):
        if step == masked_from:
            weight.data *= free if is_pruned else 1
            weight.register_hook(lambda gradient: gradient * free)
        if step == (32 if masked_from and not is_pruned else masked_from):
            before = weight.clone()
        optimizer.zero_grad()
        F.mse_loss(model(x), x[:, :1].sin()).backward()
        optimizer.step()
    assert torch.equal(weight != before, free)


def test_sparse_gradients_take_the_steps_of_dense_ones():
    def train(sparse):
        torch.manual_seed(0)
        table, truth = nn.Embedding(60, 4, sparse=sparse).double(), torch.randn(60, 4).double()
        optimizer = AutoBB(table.parameters(), 150)
        for rows in torch.randint(60, (150, 32)):
            optimizer.zero_grad()
            F.mse_loss(table(rows), truth[rows]).backward()
            optimizer.step()
        assert F.mse_loss(table.weight, truth) < 0.02
        return table.weight

    torch.testing.assert_close(train(True), train(False), atol=1e-5, rtol=0)


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_basis_outlives_a_failure_of_eigh_in_float32(monkeypatch, is_silent):
    """Which matrices it fails on depends on the processor."""

    def eigh(matrix, real=torch.linalg.eigh):
        found = real(matrix)
        if matrix.dtype is torch.float32 and not is_silent:
            raise torch.linalg.LinAlgError
        found.eigenvectors.mul_(torch.nan if matrix.dtype is torch.float32 else 1)
        return found

    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    p = torch.randn(8, 8)
    p.grad, optimizer = torch.randn(8, 8), AutoBB([p])
    optimizer.step()
    left = optimizer.state[p]["left"]
    torch.testing.assert_close(left.T @ left, torch.eye(8))
    assert p.isfinite().all()


def test_a_stored_state_keeps_the_metric_that_it_had():
    p = nn.Parameter(torch.randn(300, 8))
    p.grad, first, second = torch.randn(300, 8), AutoBB([p], metric="diagonal"), AutoBB([p])
    first.step()
    saved = first.state_dict()
    saved["param_groups"][0].update(format_version=2, metric="auto")
    second.load_state_dict(saved)
    second.step()
    assert not second.state[p].keys() & set(basis.KEYS)


@pytest.mark.parametrize(("metric", "has_blocks"), [("auto", False), ("matrix", True)])
def test_trained_weights_get_blocks_only_if_asked(metric, has_blocks):
    torch.manual_seed(0)
    p = torch.randn(1100, 8) + torch.randn(1100, 1) * torch.ones(8)
    p.grad, optimizer = torch.randn(1100, 8), AutoBB([p], metric=metric)
    optimizer.step()
    assert ("left" in optimizer.state[p]) == has_blocks and "right" in optimizer.state[p]


def test_a_state_that_has_lost_a_basis_is_refused():
    p = torch.randn(8, 8)
    p.grad, optimizer = torch.randn(8, 8), AutoBB([p])
    optimizer.step()
    saved = optimizer.state_dict()
    del saved["state"][0]["left"]
    with pytest.raises(ValueError, match="lost its eigenbases"):
        optimizer.load_state_dict(saved)
