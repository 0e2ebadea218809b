"""Rough parameters of the trajectory family, by least squares."""

from collections.abc import Mapping

import torch
from torch import Tensor

from lit_mssm.families.trajectory_design import Design
from lit_mssm.models.variation import CORRELATION, Variation, spread_name


def pooled_curves(
    design: Design, columns: Tensor, levels: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """Each channel's coefficients, (channel, column), and the spread about its curve.

    `columns` is (series, time, column), and the others are (series, time, channel). One imagined
    visit at the mean level keeps the curve in bounds at times that these series do not have.
    """
    root = design.root(range(columns.shape[-1]))
    rows, levels, seen = columns.flatten(0, 1) @ root, levels.flatten(0, 1).T, mask.flatten(0, 1).T
    counts = seen.sum(1, keepdim=True).clamp(min=1)
    mean = (levels * seen).sum(1, keepdim=True) / counts
    weighted = rows.T * seen[:, None]
    gram = weighted @ rows + torch.eye(len(root), dtype=root.dtype)
    fitted = torch.linalg.solve(gram, weighted @ (levels - mean)[..., None])[..., 0]
    squares = (levels - mean - fitted @ rows.T).square() * seen
    coefficients = fitted @ root.T
    coefficients[:, :1] += mean
    return coefficients, (squares / counts).sum(1).sqrt()


def own_places(design: Design, variation: Variation) -> list[tuple[int, int] | None]:
    """The channel and the column of each random effect; None for one that is no coefficient."""
    places: list[tuple[int, int] | None] = []
    for name, mask in variation.varying.items():
        columns = design.columns.get(name)
        for channel, entry in mask.reshape(len(mask) if mask.ndim else 1, -1).nonzero().tolist():
            places.append((channel, columns[entry]) if columns else None)
    return places


def guess_spreads(design: Design, variation: Variation, scatter: Tensor) -> Mapping[str, Tensor]:
    """Random effects that explain half the variance about the curve, in equal shares."""
    places, root = own_places(design, variation), (0.2 * variation.units).diag()
    for channel, size in enumerate(scatter):
        own = {n: place[1] for n, place in enumerate(places) if place and place[0] == channel}
        if not own:
            continue
        rows, columns = torch.tensor(list(own)), list(own.values())
        apart = design.moments.diagonal()[columns].rsqrt().diag()
        block = design.root(columns) if variation.full else apart
        root[rows[:, None], rows] = block * size / (2 * len(own)) ** 0.5
    guess = {CORRELATION: root.tril(-1)} if CORRELATION in variation.added() else {}
    sizes = [int(mask.sum()) for mask in variation.varying.values()]
    for (name, mask), part in zip(
        variation.varying.items(), root.diagonal().split(sizes), strict=True
    ):
        guess[spread_name(name)] = part.new_zeros(mask.shape).masked_scatter(mask, part)
    return guess
