"""The Jacobian of values that autograd has already recorded, in the mode that suits its shape."""

import torch
from torch import Tensor

from specgrad.errors import is_out_of_memory
from specgrad.solvers.core.backward import backward
from specgrad.solvers.sparse.products import mapped

_MULTIPLES = 0.6, 0.7, 0.9


@torch.enable_grad()
def jacobian(values: Tensor, leaf: Tensor) -> Tensor:
    """∂values/∂leaf: (m, n) for vectors, and (batch, m, n) for rows that do not affect each other.

    It takes min(m, n) passes through the graph, which it keeps. A tall Jacobian comes a column at
    a time, as the derivative of Jᵀu by u. That is forward mode without a second call of the
    function, which may therefore branch on values. If a backward cannot be differentiated, it
    comes a row at a time. A column that is only rounding, since its variable cancels out, is zero.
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
    norms, error = columns.norm(dim=-1), (columns @ weights.to(leaf.dtype) - pulled).abs()
    if not (is_off := error > (torch.finfo(values.dtype).eps * len(weights)) ** 0.5 * norms).any():
        return columns
    # Jᵀu is not as pulled. If it rounds otherwise for multiples of u, that may be the cause.
    again = [backward(values, [leaf], k * u.detach(), retain_graph=True)[0] / k for k in _MULTIPLES]
    noise = (torch.stack(again) - pulled).abs().amax(0)
    if (is_off & (error > 100 * noise) & (pulled != 0)).any():
        return None  # autograd takes what it cannot trace in a backward for a constant
    return columns.masked_fill((is_off & (error.maximum(noise) > norms / 10))[..., None], 0)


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
