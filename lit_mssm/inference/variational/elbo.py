"""The evidence lower bound of a mixture of state space models (Ishizuka, Imai and Kawamoto).

L[k] = log weight[k] + E over q(X | k, Y) of (log p(X, Y | k) - log q(X | k, Y))
ELBO = sum over k of q(k) (L[k] - log q(k))
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.guides.guide import Guide
from lit_mssm.guides.roulette import Roulette
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.variational.random_effects import marginal_log_joint
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import log_joint
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.devices import room_on
from lit_mssm.runtime.parallel import map_chunks, split_by_cost
from lit_mssm.settings import GuideSettings


class Bounds(NamedTuple):
    """Each cluster's bound on log p(Y, z), and the assignment network's logits if there is one."""

    joint: Tensor  # (series, cluster)
    logits: Tensor | None

    def log_memberships(
        self, alpha: Tensor | float = 0.0, log_anchor: Tensor | float = 0.0
    ) -> Tensor:
        """log q(z): the network's, or else the one that maximises `objective`."""
        if self.logits is not None:
            return self.logits.to(self.joint).log_softmax(1)
        return ((self.joint.detach() + alpha * log_anchor) / (1 + alpha)).log_softmax(1)

    def objective(
        self, log_q: Tensor, alpha: Tensor | float = 0.0, log_anchor: Tensor | float = 0.0
    ) -> Tensor:
        """Each series' ELBO - alpha KL(q(z) | anchor).

        With a uniform anchor, the second term is the paper's alpha H(q(z)).
        """
        return (log_q.exp() * (self.joint - log_q - alpha * (log_q - log_anchor))).sum(1)


def build_guide(family: StateSpaceModel, n_clusters: int, settings: GuideSettings) -> Guide | None:
    """Return None for an exact posterior or rough states, whose likelihood is their bound."""
    is_guided = family.has_smooth_states and not isinstance(choose_backend(family), ExactBackend)
    return Guide(family, n_clusters, settings) if is_guided else None


def cluster_bounds(
    mixture: Mixture,
    guide: Guide | None,
    batch: Batch,
    noise: Tensor | None,
    typical: bool = False,
    roulette: Roulette | None = None,
) -> Bounds:
    """If `typical`, a guide's paths are scored without the series' random effects."""
    if guide is None:
        backend = cast(ExactBackend, choose_backend(mixture.family))
        everyone = batch.mask.new_ones(len(batch), mixture.n_clusters)
        # DDP wants every parameter in the graph, even if no window holds a first state.
        unused = 0 * mixture.vector().sum()
        return Bounds(backend.differentiable_joint(mixture, batch, everyone) + unused, None)
    proposal = guide(batch, noise, roulette)
    if mixture.family.variation is None:
        model = mixture.family.bind({n: v[:, None, None] for n, v in mixture.values().items()})
        joint = log_joint(model, proposal.states, batch).sum(-1)
    else:
        joint = marginal_log_joint(mixture, proposal.states, batch, typical)
    bounds = (joint - proposal.log_density).mean(0).T
    if roulette is not None and proposal.logits is not None:
        bounds = roulette.estimate(bounds, proposal.logits)
    return Bounds(bounds + mixture.log_weights_of(batch), proposal.logits)


@torch.no_grad()
def bounds_of_all(
    mixture: Mixture, guide: Guide | None, data: Batch, seed: int, n_samples: int = 1
) -> Bounds:
    """The bounds of whole series, in chunks."""
    if guide is None:
        everyone = torch.ones(len(data), mixture.n_clusters, dtype=torch.bool)
        exact = choose_backend(mixture.family).joint(mixture, data, everyone, seed)
        return Bounds(exact.double().clamp(min=IMPOSSIBLE), None)
    device = mixture.logits.device

    def work(rows: Tensor) -> tuple[Tensor, ...]:
        batch = data[rows].trimmed().to(device)
        noise = guide.draw_noise(n_samples, batch)
        joint, logits = cluster_bounds(mixture, guide, batch, noise)
        return rows, joint.double(), joint[:, :0] if logits is None else logits

    widths = torch.full((len(data),), mixture.n_clusters * n_samples)
    chunks = split_by_cost(torch.arange(len(data)), widths, data.lengths, 60_000 * room_on(device))
    rows, joint, logits = map_chunks(work, chunks, seed, device)
    order = rows.argsort()
    joint = joint[order].nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE).clamp(min=IMPOSSIBLE)
    return Bounds(joint, logits[order] if logits.numel() else None)
