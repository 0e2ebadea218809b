"""Linear recursions along the first axis, in few tensor operations however long it is."""

from collections.abc import Callable

import torch
from torch import Tensor

Carry = Callable[[Tensor, Tensor], Tensor]

WIDE = 4000  # numbers a step, from which a plain loop costs less than halving's double work


def congruence(matrix: Tensor, covariance: Tensor) -> Tensor:
    return matrix @ covariance @ matrix.mT


def scan_(matrices: Tensor, terms: Tensor, carry: Carry = torch.matmul) -> Tensor:
    """terms[t + 1] += carry(matrices[t], terms[t]) for each t in turn, in place."""
    n_links = len(terms) - 1
    if n_links < 8 or terms[0].numel() > WIDE:
        steps = terms.unbind(0)
        for matrix, before, after in zip(matrices, steps, steps[1:], strict=False):
            after += carry(matrix, before)
        return terms
    # Solve the even steps as a recursion of half the length, then fill in the odd ones.
    first, second = matrices[0:n_links:2], matrices[1:n_links:2]
    terms[2::2] += carry(second, terms[1:-1:2])
    scan_(second @ first[: len(second)], terms[::2], carry)
    terms[1::2] += carry(first, terms[0:-1:2])
    return terms


def scan_back(matrices: Tensor, terms: Tensor, carry: Carry = torch.matmul) -> Tensor:
    """result[t] = terms[t] + carry(matrices[t].T, result[t + 1])."""
    return scan_(matrices[:-1].mT.flip(0), terms.flip(0), carry).flip(0)
