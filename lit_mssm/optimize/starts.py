"""Starting points for a mixture, made from a maximum with fewer clusters.

A mixture stands for one of m clusters when only its first m have weight.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.protocol import Backend
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture

UNUSED = -30.0  # the logit of a cluster that takes no part


class Maximum(NamedTuple):
    vector: Tensor
    joint: Tensor  # (series, cluster): log p(Y, z), and -inf for a cluster that takes no part

    @property
    def height(self) -> float:
        return float(self.joint.logsumexp(1).sum())


def own_slots(mixture: Mixture, cluster: int) -> Tensor:
    """The places in `Mixture.vector()` of what the cluster does not share."""
    slots = mixture.slots.cpu()
    return slots[cluster][(slots[cluster] >= 0) & (slots[cluster] != slots[cluster - 1])]


@torch.no_grad()
def copy_cluster(mixture: Mixture, source: int, targets: list[int]) -> None:
    """They share its weight equally, so the likelihood stays as it is if they had none."""
    rows = mixture.rows()
    rows[targets] = rows[source].where(mixture.slots[source] >= 0, rows[targets])
    mixture.set_rows(rows)
    share = mixture.logits[source] - mixture.logits.new_tensor(len(targets) + 1).log()
    mixture.logits[[source, *targets]] = share
    if mixture.covariate_columns:
        mixture.membership[:, targets] = mixture.membership[:, [source]]


@torch.no_grad()
def weigh_by(mixture: Mixture, groups: Tensor) -> None:
    sizes = groups.bincount(minlength=mixture.n_clusters)
    mixture.logits.copy_((sizes / len(groups)).log().clamp(min=UNUSED))
    if mixture.covariate_columns:
        mixture.membership.zero_()


class Parent:
    """A maximum whose series are divided by their scores, which say how each would move it.

    All is random, through torch's global generator.
    """

    def __init__(
        self, maximum: Maximum, mixture: Mixture, backend: Backend, data: Batch, seed: int
    ) -> None:
        self.maximum, self.mixture, self.groups = maximum, mixture, maximum.joint.argmax(1)
        mixture.set_vector(maximum.vector)
        own = torch.nn.functional.one_hot(self.groups, mixture.n_clusters).bool()
        self.scores = backend.scores(
            mixture, data, own, torch.ones(len(data)).double(), False, seed
        )

    def split(self, new: int, min_share: float = 0.01) -> Tensor:
        """Give cluster `new` the far end of a cluster, in the direction of one of its series.

        The share is log-uniform from `min_share` to a half, since small classes are the ones that
        other starts miss. Sets the mixture, and returns the groups.
        """
        donor = int(torch.multinomial((self.groups.bincount() - 1).sqrt().nan_to_num() + 1e-9, 1))
        members, points = self._points(donor)
        along = points @ points[_far_one(points.square().sum(1))]
        share = 0.5 * (2 * min_share) ** float(torch.rand(()))
        count = min(max(round(share * len(members)), 2), len(members) // 2)
        self.mixture.set_vector(self.maximum.vector)
        copy_cluster(self.mixture, donor, [new])
        return self.groups.index_fill(0, members[along.topk(count).indices], new)

    def cells(self, n_groups: int) -> Tensor:
        """Divide a lone cluster about series drawn as in k-means++ (Arthur and Vassilvitskii)."""
        points = self._points(0)[1]
        distances = points.new_empty(len(points), 0)
        for group in range(n_groups):
            chosen = _far_one(distances.amin(1) if group else torch.ones(len(points)))
            distances = torch.cat([distances, (points - points[chosen]).square().sum(1, True)], 1)
        self.mixture.set_vector(self.maximum.vector)
        copy_cluster(self.mixture, 0, list(range(1, n_groups)))
        return distances.argmin(1)

    def _points(self, cluster: int) -> tuple[Tensor, Tensor]:
        """Its members, and their scores in coordinates where the information is the identity."""
        members, slots = (self.groups == cluster).nonzero()[:, 0], own_slots(self.mixture, cluster)
        information = self.scores.complete[slots[:, None], slots] + 1e-3 * torch.eye(len(slots))
        points = self.scores.halves[0][members][:, slots] @ symmetric_power(information, -0.5)
        points = points.nan_to_num(0.0, 0.0, 0.0)
        return members, points - points.mean(0)


def _far_one(squared_distances: Tensor) -> int:
    return int(torch.multinomial(squared_distances.double() + 1e-100, 1))
