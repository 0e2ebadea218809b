"""Points and weights that stand for a standard normal vector."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from lit_mssm.linalg import symmetric_power

MAX_GRID_SIZE = 3  # beyond this many coordinates a grid has too many points


def usual_count(size: int) -> int:
    """Grids of order 7, 5 and 3; then enough mirrored pairs to span every direction."""
    return (1, 7, 25, 27)[size] if size <= MAX_GRID_SIZE else max(32, 2 * size + 8)


def least_count(size: int) -> int:
    """Of a rule with the exact moments up to the third."""
    return 2 * size + 2 * (size > MAX_GRID_SIZE)


@cache
def normal_nodes(size: int, count: int) -> tuple[Tensor, Tensor]:
    """About `count` points, (node, size), and the logarithms of their weights.

    They are two points on each axis, a Gauss-Hermite grid, or else mirrored Sobol' points. All have
    the exact moments up to the third, so they are exact where the posterior is Gaussian, and so are
    their gradients.
    """
    if size == 0:
        return torch.zeros(1, 0).double(), torch.zeros(1).double()
    if size <= MAX_GRID_SIZE and count == 2 * size:
        axes = size**0.5 * torch.eye(size).double()
        return torch.cat([axes, -axes]), torch.zeros(count).double().log_softmax(0)
    if size <= MAX_GRID_SIZE:
        order = min(max(round(count ** (1 / size)), 3), 101)
        line, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(order))
        places = torch.cartesian_prod(*[torch.arange(order)] * size).view(-1, size)
        return line[places], weights.log().log_softmax(0)[places].sum(1)
    sobol = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
    half = torch.special.ndtri(sobol.draw(max(count // 2, size + 1)).double().clamp(1e-6, 1 - 1e-6))
    half = half @ symmetric_power(half.T @ half / len(half), -0.5)
    return torch.cat([half, -half]), torch.zeros(2 * len(half)).double().log_softmax(0)


def turned(nodes: Tensor, index: Tensor) -> Tensor:
    """Sobol' points with each series' own signs and order, so that their errors average out."""
    size = nodes.shape[1]
    if size <= MAX_GRID_SIZE:
        return nodes
    axes = torch.arange(size, device=index.device)
    signs = 1 - 2 * ((index[:, None] + 1) * (axes + 1) * 2654435761 // 65536 % 2)
    return nodes[:, (index[:, None] + axes) % size].transpose(0, 1) * signs[:, None]
