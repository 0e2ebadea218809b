"""The backward information filter of a linearised model, mostly parallel in time.

Neighbouring steps are joined into longer links, as by Särkkä and García-Fernández (2021), so that
only the longest links need a loop. Tensors are (vector or matrix axes, time, series).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm import linalg


class Links(NamedTuple):
    """What is seen of the state x, exp(slope' x - x' curvature x / 2), and where x goes next."""

    slope: Tensor
    curvature: Tensor
    miss: Tensor  # the next state is miss + jacobian x + scale noise
    jacobian: Tensor
    scale: Tensor


class Blurred(NamedTuple):
    """A Gaussian function averaged over noise about its argument."""

    slope: Tensor
    curvature: Tensor
    root: Tensor  # of the noise's covariance, once weighted by the function
    factor: Tensor  # see `linalg.posterior_root`
    gain: Tensor  # the function's curvature times `root`
    shift: Tensor  # the transpose of `root` times the function's slope


def blur(slope: Tensor, curvature: Tensor, scale: Tensor) -> Blurred:
    root, factor = linalg.posterior_root(scale, curvature)
    gain, shift = linalg.matmul(curvature, root), linalg.matvec(linalg.transpose(root), slope)
    slope = linalg.add_matvec(slope, gain, shift, -1.0)
    curvature = curvature - linalg.matmul(gain, linalg.transpose(gain))
    return Blurred(slope, curvature, root, factor, gain, shift)


def information_ahead(links: Links, halvings: int = 4) -> tuple[Tensor, Tensor]:
    """The slope and curvature of all that is seen from each step on. Short parts are padded.

    A link spans at most 2^halvings steps; across more, unstable dynamics could overflow it.
    """
    n_steps = links.slope.shape[-2]
    if linalg.is_large(links.curvature):
        halvings = 0  # joining links doubles the arithmetic, which now outweighs the loop
    padded = n_steps + -n_steps % 2**halvings
    links = Links(*(_pad(part, 0, padded - part.shape[-2]) for part in links))
    slope, curvature = _by_halving(links, halvings)
    return slope[..., :n_steps, :], curvature[..., :n_steps, :]


def _by_halving(links: Links, halvings: int) -> tuple[Tensor, Tensor]:
    if not halvings:
        return _step_by_step(links)
    pairs = (part.unflatten(-2, (-1, 2)).unbind(-2) for part in links)
    first, second = map(Links._make, zip(*pairs, strict=True))
    even = _by_halving(_joined(first, second), halvings - 1)
    odd = _carried_back(second, blur(_pad(even[0], -1, 1), _pad(even[1], -1, 1), second.scale))
    slope, curvature = (
        torch.stack(pair, -2).flatten(-3, -2) for pair in zip(even, odd, strict=True)
    )
    return slope, curvature


def _step_by_step(links: Links) -> tuple[Tensor, Tensor]:
    *earlier, last = map(Links._make, zip(*(part.unbind(-2) for part in links), strict=True))
    found = [(last.slope, last.curvature)]
    for link in reversed(earlier):
        found.append(_carried_back(link, blur(*found[-1], link.scale)))
    slope, curvature = (torch.stack(parts[::-1], -2) for parts in zip(*found, strict=True))
    return slope, curvature


def _carried_back(link: Links, later: Blurred) -> tuple[Tensor, Tensor]:
    back = linalg.transpose(link.jacobian)
    slope = linalg.add_matvec(later.slope, later.curvature, link.miss, -1.0)
    carried = linalg.matmul(back, linalg.matmul(later.curvature, link.jacobian))
    return linalg.add_matvec(link.slope, back, slope), link.curvature + carried


def _joined(first: Links, second: Links) -> Links:
    later = blur(second.slope, second.curvature, first.scale)
    spread = linalg.matmul(second.jacobian, later.root)
    onward = second.jacobian - linalg.matmul(spread, linalg.transpose(later.gain))
    miss = linalg.add_matvec(second.miss, onward, first.miss)
    roots = torch.cat([spread, second.scale], 1)
    return Links(
        *_carried_back(first, later),
        miss=linalg.add_matvec(miss, spread, later.shift),
        jacobian=linalg.matmul(onward, first.jacobian),
        scale=linalg.cholesky(linalg.matmul(roots, linalg.transpose(roots))),
    )


def _pad(tensor: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(tensor, (0, 0, before, after))
