"""The Jacobian of values that autograd has already recorded, in the mode that suits its shape."""

import torch
from torch import Tensor

from specgrad.errors import is_out_of_memory
from specgrad.solvers.core.backward import backward
from specgrad.solvers.sparse.products import mapped


@torch.enable_grad()
def jacobian(values: Tensor, leaf: Tensor) -> Tensor:
    """∂values/∂leaf: (m, n) for vectors, and (batch, m, n) for rows that do not affect each other.

    It takes min(m, n) passes through the graph, which it keeps. A tall Jacobian comes a column at
    a time, as the derivative of Jᵀu by u. That is forward mode without a second call of the
    function, which may therefore branch on values. If a backward cannot be differentiated, it
    comes a row at a time.
    """
    if values.requires_grad and values.shape[-1] > leaf.shape[-1]:
        try:
            if (columns := _columns(values, leaf)) is not None:
                return columns.mT
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
    return by_rows(values, leaf)


def _columns(values: Tensor, leaf: Tensor) -> Tensor | None:
    weights = torch.arange(values.shape[-1], device=values.device).to(values.dtype).cos()
    u = weights.expand_as(values).requires_grad_()
    (pulled,) = backward(values, [leaf], u, create_graph=True)
    if pulled is None:  # zeros in its place would crash vmap in torch 2.5
        return values.new_zeros(*leaf.shape, values.shape[-1])
    columns = by_rows(pulled, u).to(leaf.dtype)
    # Autograd takes what it cannot trace in a backward for a constant. Then Jᵀu is not as pulled.
    allowed = (torch.finfo(values.dtype).eps * len(weights)) ** 0.5 * columns.norm(dim=-1)
    return None if ((columns @ weights.to(leaf.dtype) - pulled).abs() > allowed).any() else columns


def by_rows(outputs: Tensor, inputs: Tensor) -> Tensor:
    """A backward pass for each entry of the outputs' last dimension."""
    count = outputs.shape[-1]
    if not outputs.requires_grad:
        return inputs.new_zeros(*outputs.shape, inputs.shape[-1])
    places = torch.arange(count, device=outputs.device)

    def row(place: Tensor) -> Tensor:
        unit = (places == place).to(outputs.dtype).expand_as(outputs)
        (found,) = backward(outputs, [inputs], unit, retain_graph=True)
        return torch.zeros_like(inputs) if found is None else found

    return mapped(row, places, max(inputs.numel(), outputs.numel()))
