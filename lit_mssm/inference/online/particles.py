"""One-step predictions of any family, by a bootstrap filter for each cluster.

A series keeps its state when it changes cluster, so the filters draw on each other's particles, as
in Blom and Bloem's (2007) interacting multiple models. Each particle has random effects of its own,
which move by Liu and West's (2001) kernel.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.distributions.censoring import censored_log_density, chances_of
from lit_mssm.distributions.cumulative import is_atom
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import normal_noise, sample, sample_particles
from lit_mssm.distributions.supports import on_device, state_bijection, unbounded
from lit_mssm.inference.online.switching import arrived, in_force
from lit_mssm.inference.online.tracker import Belief, Predictions, Rows, row_by_row, typical_values
from lit_mssm.inference.smc.resampling import cumulative_weights, systematic_draw
from lit_mssm.linalg import ensemble_update
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import (
    by_channel,
    emission_distribution,
    sample_emission,
    state_distribution,
)
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.sub_steps import fitted_sub_steps


@dataclass(frozen=True)
class ParticleTracker:
    """Axes are (series, cluster, particle, ...).

    Attributes:
        mixture: Of any family.
        n_particles: For each cluster. With 256, fast oscillators raise too many false alarms.
        shrinkage: Of Liu and West's kernel.
        least_spread: Of the random effects' particles, as a share of their prior's.
        fewest: Of the particles that count. With fewer at two rows running, the filter has lost the
            series, and the ensemble Kalman filter's update leads it back.
    """

    mixture: Mixture
    n_particles: int = 1024
    shrinkage: float = 0.95
    least_spread: float = 0.03
    fewest: float = 4.0

    @property
    def n_own(self) -> int:
        return self.mixture.family.variation.size if self.mixture.family.variation else 0

    @property
    def width(self) -> int:
        size = self.mixture.family.state_dim + self.mixture.family.data.n_channels + self.n_own
        return 8 * self.mixture.n_clusters * self.n_particles * size

    def blank(self, n_series: int) -> Belief:
        family, shape = self.mixture.family, (n_series, self.mixture.n_clusters, self.n_particles)
        zero = torch.zeros((), dtype=family.dtype)
        return {
            "states": zero.expand(*shape, family.state_dim),
            "own": zero.expand(*shape, self.n_own),
            "was_lost": zero.bool().expand(shape[:2]),
        }

    @unvalidated()
    @fitted_sub_steps()
    def follow(self, belief: Belief, recent: Tensor, rows: Rows) -> tuple[Belief, Predictions]:
        typical = self.mixture.family.bind(typical_values(self.mixture, rows.covariates))
        return row_by_row(lambda *given: self._advance(typical, *given), belief, recent, rows)

    def _advance(
        self, model: StateSpaceModel, belief: Belief, recent: Tensor, row: Rows
    ) -> tuple[Belief, Predictions]:
        before, is_new = self._mixed(belief["states"], recent)
        own, device = belief["own"], before.device
        if self.n_own:
            assert model.variation is not None
            own = normal_noise(own.shape, own).where((is_new | row.is_first)[..., None], own)
            offsets = own @ model.variation.root(model.bound_values)[:, :, 0].mT
            model = model.bind(model.variation.moved(model.bound_values, offsets))

        def drawn(previous: Tensor | None) -> Tensor:
            dist = state_distribution(model, previous, row.step)
            return sample_particles(dist, before.shape[:-1], device).movedim(0, -1).to(before)

        states = drawn(None if row.is_first.all() else before)
        # A particle that has blown up begins again.
        if not (goes_on := ~row.is_first & (states.abs().sum(-1) < 1e15)).all():
            states = states.where(goes_on[..., None], drawn(None))

        dist, has_channels = emission_distribution(model, states, row.step)
        values, sides, levels = by_channel(has_channels, row.values, row.step.sides, row.levels)
        logs = censored_log_density(dist, values, sides).nan_to_num(-1e30, -1e30, -1e30)
        wanted = (in_force(recent) > 0).view(*recent.shape, *[1] * (logs.ndim - 2))
        mean, score, mass = _summarised(dist, values, sides, logs, levels, wanted)
        log_marginal = logs.logsumexp(2, keepdim=True) - math.log(self.n_particles)
        parts = [
            x.double() if has_channels else x.double()[..., None]
            for x in (mean, score, log_marginal, mass)
        ]

        logs = (logs if has_channels else logs[..., None]).where(row.seen, 0.0).sum(-1)
        sums, joint = cumulative_weights(logs.flatten(0, 1))
        parents = systematic_draw(sums, self.n_particles).view_as(logs)[..., None]
        is_lost = 1 / logs.softmax(-1).square().sum(-1) < self.fewest
        kept = states.gather(2, parents.expand_as(states))
        can_be_led = model.has_smooth_states and not model.closed_form
        can_be_led &= row.step.sides is None
        if can_be_led and (adrift := is_lost & belief["was_lost"]).any():
            kept[adrift] = _led_back(model, states, row, adrift)
        own = self._shaken(own.gather(2, parents.expand_as(own))) if self.n_own else own
        after = {"states": model.after_row(kept, row.step), "own": own, "was_lost": is_lost}
        return after, Predictions(*parts, joint.view(*recent.shape, 1).double())  # type: ignore[call-arg]

    def _mixed(self, states: Tensor, recent: Tensor) -> tuple[Tensor, Tensor]:
        """Return the particles, of which some have come from the likeliest other cluster."""
        levels = torch.rand(len(states), 1, self.n_particles, device=states.device)
        is_new = levels < arrived(recent)[..., None]
        if recent.shape[1] == 1:
            return states, is_new
        first, second = recent.topk(2).indices.split(1, 1)
        donors = second.where(first == torch.arange(recent.shape[1], device=first.device), first)
        theirs = states[torch.arange(len(states), device=first.device)[:, None], donors]
        return theirs.where(is_new[..., None], states), is_new

    def _shaken(self, own: Tensor) -> Tensor:
        spread, mean = torch.std_mean(own, 2, keepdim=True)
        noise = spread.clamp(min=self.least_spread) * normal_noise(own.shape, own)
        return mean.lerp(own, self.shrinkage) + math.sqrt(1 - self.shrinkage**2) * noise


def _led_back(model: StateSpaceModel, states: Tensor, row: Rows, chosen: Tensor) -> Tensor:
    """Return the ensemble Kalman filter's update of the `chosen` (series, cluster) pairs."""
    bijection = state_bijection(on_device(model.state_support, states.device))
    owners, support = chosen.nonzero()[:, 0], model.observation_support
    draws = unbounded(sample_emission(model, states, row.step)[chosen].to(states), support)
    values, free = unbounded(row.values[owners, 0], support), bijection.inv(states[chosen])
    return bijection(ensemble_update(free, draws, values, row.seen[owners, 0]))


def _summarised(
    dist: Distribution,
    values: Tensor,
    sides: Tensor | None,
    logs: Tensor,
    levels: Tensor,
    wanted: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, the normal score and P(Y = y) of the mixture over particles."""
    try:
        centers = dist.mean.expand_as(logs)
        chances, scores, masses = chances_of(dist, values, sides, logs, levels, wanted)
    except NotImplementedError:
        masses = logs.exp() * is_atom(dist, values)
        centers = sample(dist, values.device).expand_as(logs)
        chances = (centers < values) + levels * (centers == values)
        scores = torch.special.ndtri(chances.clamp(1e-15, 1 - 1e-15))
    center_spread, mean = torch.std_mean(centers, 2, keepdim=True)
    score = _mixture_score(
        chances.expand_as(logs), scores.expand_as(logs), (values - mean) / center_spread
    )
    return mean, score, masses.expand_as(logs).mean(2, keepdim=True)


def _mixture_score(
    chances: Tensor, scores: Tensor, distance: Tensor, fewest: float = 20.0
) -> Tensor:
    """Return Φ^-1 of the mean of the particles' `chances`, unless too few of them make up its tail.

    Their tail ends too soon, so the score is then at most that of a Gaussian: one that matches the
    near side of their own `scores`, or their means' `distance` if the emission is sharp.
    """
    is_high = chances.mean(2, keepdim=True) > 0.5
    tails = torch.where(is_high, 1 - chances, chances).clamp(min=1e-15)
    size = -torch.special.ndtri(tail := tails.mean(2, keepdim=True))
    is_sparse = chances.shape[2] * tail.square() < fewest * tails.square().mean(2, keepdim=True)
    if (chosen := is_sparse | (size > 7)).any():
        own = scores.where(is_high, -scores).movedim(2, -1)[chosen[:, :, 0]].double()
        normal = own.new_tensor([-1.5, -0.25])
        near, far = own.quantile(torch.special.ndtr(normal), -1)
        spread = (far - near) / normal.diff()
        bound = (far - normal[1] * spread).abs() / (1 + spread.square()).sqrt()
        size[chosen] = size[chosen].fmin(bound).fmin(distance[chosen].abs())
    return size.where(is_high, -size)
