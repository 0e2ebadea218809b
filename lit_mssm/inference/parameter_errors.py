"""The errors of each cluster's estimates, as forecasts and smoothed states take them up."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.inference.uncertainty import PLAUSIBLE_RANGE, UNIDENTIFIED_ABOVE
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.randomness import seeded


class ParameterErrors(NamedTuple):
    """A cluster's unconstrained parameters are its estimates + root z, for standard normal z.

    Attributes:
        root: (cluster, free entry, direction). Its columns are the covariance's principal axes.
        n_values: The observed values that the estimates rest on.
    """

    root: Tensor
    n_values: int

    @classmethod
    def of(cls, mixture: Mixture, covariance: Tensor | None, n_values: int) -> Self | None:
        """From the covariance of `mixture.vector()`. Returns None if there is no finite one."""
        if covariance is None or not covariance.isfinite().all():
            return None
        slots = mixture.slots[:, _free_entries(mixture)]
        blocks = covariance[slots[:, :, None], slots[:, None]]
        variances, axes = torch.linalg.eigh(
            blocks * ((slots[:, :, None] >= 0) & (slots[:, None] >= 0))
        )
        root = axes * variances.clamp(min=0).sqrt()[:, None] * (slots >= 0)[..., None]
        return cls(root.float(), n_values)

    def n_draws(self, mixture: Mixture, fewest: int = 4, most: int = 64) -> int:
        """Return how many sets of parameters to filter under: more where their errors matter."""
        share = mixture.n_parameters / self.n_values
        return 2 * int(min(max(25 * most * share, fewest), most) / 2)

    def axes(self, clusters: Tensor, most: int = 128) -> Tensor:
        """Return moves whose outer products add up to the covariance: (pair, move, free entry).

        Beyond `most` directions they are a fixed random sketch, and add up to it on average.
        """
        root = self.root.double()
        if root.shape[2] > most:
            with seeded(0, "sketch"):
                root = root @ torch.randn(root.shape[2], most).sign().double() / most**0.5
        return root.mT.to(clusters.device)[clusters]

    def draws(self, clusters: Tensor, count: int, bounded: bool) -> Tensor:
        """Return random moves in mirrored pairs, as (pair, count, free entry).

        A ridge of the likelihood is curved, and a long straight move would leave it. So `bounded`
        moves leave out what only `PLAUSIBLE_RANGE` limits, and their standard deviation along an
        axis is at most `UNIDENTIFIED_ABOVE`.
        """
        root = self.root.double().to(clusters.device)
        if bounded:
            sizes = root.norm(dim=1, keepdim=True).clamp(min=1e-300)
            from_data = (1 - (sizes / PLAUSIBLE_RANGE).square()).clamp(min=0).sqrt()
            root = root * from_data.minimum(UNIDENTIFIED_ABOVE / sizes)
        half = root.new_empty(len(clusters), count // 2, root.shape[2]).normal_()
        if count // 2 >= root.shape[2]:  # then their covariance can be exact
            scatter = torch.linalg.cholesky_ex(half.mT @ half / (count // 2)).L
            half = torch.linalg.solve_triangular(scatter, half.mT, upper=False).mT
        return torch.cat([half, -half], 1) @ root[clusters].mT


def moved_models(mixture: Mixture, clusters: Tensor, moves: Tensor) -> StateSpaceModel:
    """Return the family at each pair's cluster plus `moves`; parameters are (move x pair, 1)."""
    rows = mixture.rows()[clusters].repeat(moves.shape[1], 1, 1)
    rows[..., _free_entries(mixture)] += moves.transpose(0, 1).to(rows)
    held = mixture.held[clusters].expand_as(rows)
    return mixture.family.bind(
        mixture.constrain(*(part.flatten(0, 1)[:, None] for part in (rows, held)))
    )


def linearised(
    function: Callable[[StateSpaceModel, Tensor], Tensor],
    mixture: Mixture,
    clusters: Tensor,
    moves: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return a smooth function of each pair's parameters, and its first-order change by each move.

    Unlike the moves themselves, this stays on a curved ridge.

    Args:
        function: Takes a model and the pair of each of its rows, and gives (row, ...).
        mixture: At the estimates.
        clusters: Of each pair.
        moves: (pair, move, free entry).

    Returns:
        The value, (pair, ...), and the changes, (pair, move, ...), by forward differences.
    """
    step = max(1e-5, torch.finfo(mixture.family.dtype).eps ** 0.5)
    shares = (step / moves.norm(dim=2)).clamp(max=1.0)
    small = torch.nn.functional.pad(moves * shares[..., None], (0, 0, 1, 0))
    pairs = torch.arange(len(clusters), device=clusters.device).repeat(small.shape[1])
    found = function(moved_models(mixture, clusters, small), pairs).double()
    found = found.unflatten(0, (small.shape[1], -1)).transpose(0, 1)
    return found[:, 0], (found[:, 1:] - found[:, :1]) / shares[(..., *[None] * (found.ndim - 2))]


def _free_entries(mixture: Mixture) -> Tensor:
    return (mixture.slots >= 0).any(0).nonzero()[:, 0]
