"""A dense Hessian that is a diagonal plus a matrix L of low rank, as a factor model's is.

The variables fall into three groups. A product with a vector on one group shows, in the rows of the
others, L alone. Such sketches give all of L (Nyström's formula), and the diagonal is what is left.
"""

import torch
from torch import Tensor

from specgrad.solvers.core.tensors import seeded
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.products import Operator, mapped

_NULL = 100  # times the error of a product: a singular value that counts as none


def diagonal_plus_low_rank(products: Operator, width: int) -> Matrix | None:
    """For one problem, by 3 · ``width`` products; None unless the rank is less. It is unchecked."""
    size, random = products.columns, seeded(width)
    n, null = size.shape[1], _NULL * products.error
    groups = (torch.randperm(n, generator=random) % 3).to(size.device)
    # Products by differences take vectors of one sign.
    weights = torch.rand(width, n, generator=random, dtype=torch.float64).to(size).square()
    probes = weights * (groups == torch.arange(3, device=size.device)[:, None, None])
    places = torch.arange(3 * width, device=size.device)
    flat = probes.flatten(0, 1)
    images = mapped(lambda k: products.matvec(size * flat[k[None]]), places, n, products.can_vmap)
    images = (images[0] * size).view(3, width, n)
    if not images.isfinite().all():
        return None
    across = probes[2] @ images[0].T
    if torch.linalg.matrix_rank(across, rtol=null) >= width - 1:
        return None
    own = (probes[2] @ images[1].T).T @ torch.linalg.pinv(across, rtol=null).T @ images[0]
    sketch = own.where(groups == 1, images[1])  # L times the probes on the second group
    values, vectors = torch.linalg.eigh(_symmetric(probes[1] @ sketch.T))
    kept = values.abs() > null * values.abs().max()
    rows = (vectors[:, kept] / values[kept].abs().sqrt()).T @ sketch
    # Orthogonal rows do not cancel each other.
    basis, triangle = torch.linalg.qr(rows.T)
    values, vectors = torch.linalg.eigh(triangle * values[kept].sign() @ triangle.T)
    rows = ((basis @ vectors * values.abs().sqrt()).T / size).where(size != 0, 0.0)
    rest = products.matvec(size) - (rows @ size[0] * values.sign()) @ rows
    diagonal = (rest / size).where(size != 0, 0.0)
    return Matrix(
        diagonal, (n, n), torch.arange(n, device=size.device).expand(2, n), rows, values.sign()
    )


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2
