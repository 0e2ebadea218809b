"""Algebra on very many very small matrices.

The matrix axes come first, (row, column, *batch), and each function loops over them. Every
operation then runs along the long batch axes, which is many times faster than LAPACK on 2 x 2
blocks. Arguments need the same number of batch axes; their sizes broadcast. Larger
matrices go to BLAS and LAPACK, so that time and memory grow gently.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lit_mssm.kernels.scans import recurrence


def is_large(matrix: Tensor) -> bool:
    return matrix.shape[1] > 5


def trailing(matrix: Tensor) -> Tensor:
    """Return the matrix with its two axes last, as torch has them."""
    return matrix.movedim((0, 1), (-2, -1))


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    if is_large(matrix):
        if matrix.shape[-1] == 1:  # one matrix for the whole last axis
            return matmul(matrix[..., 0], vector.movedim(-1, 1)).movedim(1, -1)
        return matmul(matrix, vector[:, None])[:, 0]
    return _sum_of_products(matrix.unbind(1), vector.unbind(0))


def _sum_of_products(columns: Sequence[Tensor], entries: Sequence[Tensor]) -> Tensor:
    total = columns[0] * entries[0]
    for column, entry in zip(columns[1:], entries[1:], strict=True):
        total.addcmul_(column, entry)
    return total


def add_matvec(total: Tensor, matrix: Tensor, vector: Tensor, factor: float = 1.0) -> Tensor:
    return torch.add(total, matvec(matrix, vector), alpha=factor)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    if is_large(left):
        product = trailing(left).contiguous() @ trailing(right).contiguous()
        return product.movedim((-2, -1), (0, 1))
    return matvec(left.unsqueeze(2), right)


def dot(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[0] > 5:
        return (left * right).sum(0)
    return _sum_of_products(left.unbind(0), right.unbind(0))


def transpose(matrix: Tensor) -> Tensor:
    return matrix.transpose(0, 1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=0, dim2=1).movedim(-1, 0)


def identity_like(matrix: Tensor) -> Tensor:
    size = len(matrix)
    eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    return eye.view(size, size, *[1] * (matrix.ndim - 2))


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor. Directions without positive curvature get a zero column."""
    if is_large(matrix):
        own = trailing(matrix)
        jitter = 100 * torch.finfo(own.dtype).eps * own.diagonal(dim1=-2, dim2=-1).abs() + 1e-30
        factor, failed = torch.linalg.cholesky_ex(own + jitter.diag_embed())
        if not failed.any():
            return factor.movedim((-2, -1), (0, 1))
    columns = []
    for index in range(len(matrix)):
        pivot = matrix[index, index]
        column = matrix[:, index] * ((pivot > 1e-30) * pivot.clamp(min=1e-30).rsqrt())
        if index:
            column[:index] = 0.0
        columns.append(column)
        if index + 1 < len(matrix):
            matrix = torch.addcmul(matrix, column[:, None], column, value=-1.0)
    return torch.stack(columns, 1)


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    """Forward substitution. `right` is a vector or a matrix."""
    if is_large(lower) and right.ndim == lower.ndim:
        found = torch.linalg.solve_triangular(trailing(lower), trailing(right), upper=False)
        return found.movedim((-2, -1), (0, 1))
    return torch.stack(solved_rows(lower, right))


def solved_rows(lower: Tensor, right: Tensor) -> list[Tensor]:
    """The rows of `solve_lower`, one by one."""
    solved: list[Tensor] = []
    for row, value in zip(lower.unbind(0), right.unbind(0), strict=True):
        entries = row.unbind(0)
        for entry, known in zip(entries, solved, strict=False):
            value = torch.addcmul(value, entry, known, value=-1.0)
        solved.append(value / entries[len(solved)])
    return solved


def posterior_root(scale: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """W with W W' = ((S S')^-1 + J)^-1, and the lower triangular R with W = S R'^-1."""
    whitened = matmul(transpose(scale), matmul(curvature, scale))
    whitened = whitened + identity_like(whitened)
    if is_large(whitened):  # it is positive definite, so no check need wait for the host
        factor = torch.linalg.cholesky_ex(trailing(whitened))[0].movedim((-2, -1), (0, 1))
    else:
        factor = cholesky(whitened)
    return transpose(solve_lower(factor, transpose(scale))), factor


def linear_recurrence(gain: Tensor, shock: Tensor) -> Tensor:
    """Return x with x[t] = gain[t] x[t-1] + shock[t], from zero. Time is the last axis."""
    start = shock.new_zeros(len(shock))
    return _advance(start, trailing(gain), shock.movedim(0, -1))[1].movedim(-1, 0)


@recurrence(1, state=1, gain=2, shock=1)
def _advance(state: Tensor, gain: Tensor, shock: Tensor) -> tuple[Tensor, Tensor]:
    state = (gain * state[..., None, :]).sum(-1) + shock
    return state, state


def leading(tensor: Tensor, n_axes: int, n_batch_axes: int) -> Tensor:
    """Bring the last `n_axes` axes to the front and pad the rest to `n_batch_axes`."""
    if tensor.ndim < n_axes + n_batch_axes:
        tensor = tensor[(None,) * (n_axes + n_batch_axes - tensor.ndim)]
    return tensor.permute(tuple(range(-n_axes, tensor.ndim - n_axes))).contiguous()


def symmetric_power(matrix: Tensor, power: float) -> Tensor:
    """Of one positive semidefinite matrix."""
    return symmetric_powers(matrix, power)[0]


def symmetric_powers(matrix: Tensor, *powers: float) -> list[Tensor]:
    """Return several powers of one positive semidefinite matrix, from one decomposition."""
    values, vectors = torch.linalg.eigh(matrix)
    values = values.clamp(min=1e-15 * float(values[-1]))
    return [(vectors * values**power) @ vectors.T for power in powers]


def ensemble_update(states: Tensor, draws: Tensor, values: Tensor, seen: Tensor) -> Tensor:
    """Move an ensemble's members by the Kalman gain (Burgers, van Leeuwen and Evensen 1998).

        x += Cov(x, Y) Var(Y)^-1 (y - Y)

    `states` are (series, member, state), and each has simulated the `draws` Y, (series, member,
    channel). The `values` y count where they are `seen`; both are (series, 1, channel).
    """
    sizes = draws.std(1, keepdim=True)
    weights = (seen / sizes).where(sizes > 0, 0.0)
    centred, misses = (draws - draws.mean(1, keepdim=True)) * weights, (values - draws) * weights
    ridge = 1e-4 * torch.eye(draws.shape[-1], dtype=draws.dtype, device=draws.device)
    cross = centred.mT @ (states - states.mean(1, keepdim=True))
    gain = torch.linalg.solve_ex(centred.mT @ centred + ridge, cross).result
    return states + (misses @ gain).nan_to_num(0.0, 0.0, 0.0)


def joined(*parts: Tensor) -> Tensor:
    """Concatenate along the last axis, broadcasting the others. Empty parts play no part."""
    parts = tuple(part for part in parts if part.shape[-1]) or parts
    leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)
