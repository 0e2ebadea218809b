"""The columns of a trajectory's regression: powers of time, a spline, and the inputs."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from lit_mssm.errors import InputError
from lit_mssm.families.options import check_whole
from lit_mssm.models.contract import DataProfile

POWERS = ("intercept", "slope", "quadratic", "cubic", "quartic", "quintic")
MAX_KNOTS = 20
MAX_LEVER = 50.0  # how much a polynomial may magnify an error on its way from the data to time 0


class Design:
    """Times are counted from `origin`, in the data's unit.

    The spline is a natural cubic one (Hastie, Tibshirani and Friedman 2009, section 5.2.1). Each
    of its columns is 1 at its own knot, and 0 at the others and at the first and the last time. So
    a coefficient is the curve's height above the line there, and the curve is straight outside.

    Attributes:
        columns: Where each parameter's columns are, by its name.
        moments: (column, column): the mean of their products, if times were evenly spread.

    Example:
        >>> design = Design(DataProfile.standard(), degree=1, knots=1, origin=None)
        >>> times = torch.tensor([0.0, 0.5, 1.0]).double()
        >>> design.of_time(times).round(decimals=9).abs().tolist()
        [[1.0, 0.0, 0.0], [1.0, 0.5, 1.0], [1.0, 1.0, 0.0]]
    """

    def __init__(self, data: DataProfile, degree: int, knots: Any, origin: float | None) -> None:
        check_whole("degree", degree, 0, len(POWERS) - 1)
        first, last = data.time_range
        self.degree, self.span = degree, (last - first) or 1.0
        if origin is None:
            lever = 1 + abs(first + last) / self.span
            origin = first if lever**degree > MAX_LEVER and not first <= 0 <= last else 0.0
        elif isinstance(origin, bool) or not isinstance(origin, Real):
            raise InputError(f"model.options.origin must be a time, as a number; got {origin!r}")
        self.origin, self.first = float(origin), first - origin
        inner = _knot_shares(knots, first, self.span)
        if inner and degree != 1:
            raise InputError("model.options.knots bends a line, so model.options.degree must be 1")
        self.knots = torch.tensor([0.0, *inner, 1.0], dtype=torch.float64)
        self.cardinal = self._truncated_powers(self.knots).inverse()[:, 1:-1]

        sizes = dict.fromkeys(POWERS[: degree + 1], 1)
        sizes |= {"spline": len(inner), "input_effect": data.n_inputs}
        self.columns: dict[str, range] = {}
        for name, size in sizes.items():
            begin = sum(map(len, self.columns.values()))
            self.columns |= {name: range(begin, begin + size)} if size else {}
        grid = self.of_time(self.first + self.span * torch.linspace(0, 1, 101).double())
        grid = torch.cat([grid, grid.new_tensor(data.input_center).expand(len(grid), -1)], 1)
        scatter = [0.0] * (grid.shape[1] - data.n_inputs) + list(data.input_spread)
        self.moments = grid.T @ grid / len(grid) + grid.new_tensor(scatter).square().diag()

    def of_time(self, elapsed: Tensor) -> Tensor:
        """(..., column), without the inputs."""
        powers = torch.stack([elapsed**power for power in range(self.degree + 1)], -1)
        if "spline" not in self.columns:
            return powers
        bends = self._truncated_powers((elapsed - self.first) / self.span)
        return torch.cat([powers, bends @ self.cardinal.to(bends)], -1)

    def root(self, columns: Sequence[int]) -> Tensor:
        """L, such that coefficients L b move the curve by as much in every direction of b."""
        moments = self.moments[list(columns)][:, list(columns)]
        sizes = moments.diagonal().sqrt()
        scaled = moments / sizes / sizes[:, None] + 1e-12 * torch.eye(len(sizes)).double()
        backwards = torch.linalg.cholesky(scaled.flip(0, 1)).inverse().T
        return backwards.flip(0, 1).tril() / sizes[:, None]

    def _truncated_powers(self, shares: Tensor) -> Tensor:
        knots = self.knots.to(shares)
        cubes = (shares[..., None] - knots).clamp(min=0) ** 3
        slopes = (cubes[..., :-1] - cubes[..., -1:]) / (1 - knots[:-1])
        line = torch.stack([torch.ones_like(shares), shares], -1)
        return torch.cat([line, slopes[..., :-1] - slopes[..., -1:]], -1)


def _knot_shares(knots: Any, first: float, span: float) -> list[float]:
    """Their places between the first time and the last, from a count or from their times."""
    if not isinstance(knots, list | tuple):
        check_whole("knots", knots, 0, MAX_KNOTS)
        return [(place + 1) / (knots + 1) for place in range(knots)]
    if len(knots) <= MAX_KNOTS and all(isinstance(knot, Real) for knot in knots):
        shares = [(knot - first) / span for knot in knots]
        if all(before < after for before, after in pairwise([0, *shares, 1])):
            return shares
    raise InputError(
        f"model.options.knots must be a count, or up to {MAX_KNOTS} rising times between the "
        f"first, {first:.12g}, and the last, {first + span:.12g}; got {knots!r}"
    )
