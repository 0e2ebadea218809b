"""The exact likelihood of series in a `Batch`, each under one of several bound models."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.lone import lone_totals
from lit_mssm.inference.kalman.recursions import Matrices, Observed, differentiable_totals
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import steps_of
from lit_mssm.models.linear_gaussian import SYSTEM_AXES, LinearGaussian, System, scale_shape

RUN_BUDGET = 4_000_000  # numbers in the covariances of one run of the filter
MIN_LONE = 100  # series with a covariance recursion each, from which `lone.py` is the faster
MIN_LONG = 2000  # steps, from which a covariance that does not settle is slow in torch


class Systems(NamedTuple):
    """Several models of one family, along the first axis of each tensor."""

    family: LinearGaussian
    system: System
    matrices: Matrices

    @classmethod
    def of(cls, family: StateSpaceModel, values: Mapping[str, Tensor]) -> "Systems":
        """From parameters with one leading axis."""
        model = family.bind(values)
        assert isinstance(model, LinearGaussian)
        return cls.holding(model, model.system())

    @classmethod
    def holding(cls, model: LinearGaussian, system: System) -> "Systems":
        like = next(iter(model.bound_values.values()))
        n_models = len(like)
        system = System._make(
            None if part is None else part.to(like).expand(n_models, *[-1] * len(axes))
            for part, axes in zip(system, SYSTEM_AXES, strict=True)
        )
        n_channels, n_states = system.loading.shape[1:]
        effects = [e for e in (system.state_input, system.obs_input) if e is not None]
        width = effects[0].shape[-1] if effects else 0

        def joined(constant: Tensor | None, effect: Tensor | None, size: int) -> Tensor:
            zeros = like.new_zeros(n_models, size, 1 + width)
            first = zeros[..., :1] if constant is None else constant[..., None]
            return torch.cat([first, zeros[..., 1:] if effect is None else effect], -1)

        matrices = Matrices(
            A=system.dynamics,
            B=joined(system.drift, system.state_input, n_states),
            Q=system.state_noise @ system.state_noise.mT,
            C=system.loading,
            D=joined(system.mean, system.obs_input, n_channels),
            R=system.obs_noise.square(),
            m=system.initial_mean,
            P=system.initial_scale @ system.initial_scale.mT,
        )
        return cls(model, system, matrices)

    def take(self, models: Tensor) -> Matrices:
        return Matrices(*(part[models] for part in self.matrices))

    def observed(self, batch: Batch, rows: Tensor, by_series: bool = False) -> Observed:
        """`rows` is (group, series). The series of a group must have the same gaps.

        In memory, time comes first unless `by_series`, which is how a compiled loop reads.
        """
        part = batch[rows.flatten()].trimmed()
        z = torch.ones_like(part.values[..., :1])
        if self.matrices.B.shape[-1] > 1:
            z = torch.cat([z, self.family.exogenous(steps_of(part))], -1)
        # Padding counts as seen: its terms are dropped, and the covariance stays bounded.
        seen = (part.mask | ~part.valid[..., None])[:: rows.shape[1]].transpose(0, 1)
        y, z, valid = (
            tensor.unflatten(0, rows.shape).movedim(1, -1).transpose(0, 1)
            for tensor in (part.values, z, part.valid)
        )
        if not by_series:
            y, z, valid = y.contiguous(), z.contiguous(), valid.contiguous()
        return Observed(y, z, valid, None if seen.all() else seen)

    def reach(self) -> Tensor:
        """A square root of the noise that the state gathers in as many steps as reveal it."""
        roots = [self.system.state_noise]
        for _ in range(self.memory - 1):
            roots.append(self.system.dynamics @ roots[-1])
        return torch.cat(roots, -1)

    @property
    def memory(self) -> int:
        n_channels, n_states = self.system.loading.shape[1:]
        return math.ceil(n_states / n_channels)

    @property
    def size(self) -> int:
        """States and channels together, which sets the cost of a step."""
        return sum(self.system.loading.shape[1:])


def has_gaps(batch: Batch) -> Tensor:
    return (batch.n_seen < batch.lengths[:, None]).any(1)


def log_density(squares: Tensor, log_det: Tensor, count: Tensor, spread: Tensor | None) -> Tensor:
    """Of `count` values: Gaussian, or Student's t if the series has a scale of its own."""
    half = count.to(squares) / 2
    constant = -log_det / 2 - half * math.log(2 * math.pi)
    if spread is None:
        return constant - squares / 2
    shape = scale_shape(spread)
    constant = constant + (shape + half).lgamma() - shape.lgamma() - half * shape.log()
    return constant - (shape + half) * (squares / (2 * shape)).log1p()


def log_likelihoods(systems: Systems, batch: Batch, series: Tensor, models: Tensor) -> Tensor:
    """log p(Y) of each of `series` under the matching one of `models`.

    A window from the middle of a series starts from a diffuse state, and is scored given the
    first steps, which place that state.
    """
    result = systems.matrices.R.new_zeros(len(series))
    cut = batch.start[series] > 0
    for pairs, from_middle in ((~cut, False), (cut, True)):
        chosen = series[pairs], models[pairs]
        if not len(chosen[0]):
            continue
        if from_middle:
            diffuse, head = _diffuse(systems), _head(batch, systems.memory)
            part = _from_start(diffuse, batch, *chosen) - _from_start(diffuse, head, *chosen)
        else:
            part = _from_start(systems, batch, *chosen)
        result = result.masked_scatter(pairs, part)
    return result


def _diffuse(systems: Systems, inflation: float = 1e6) -> Systems:
    C, D, root = systems.matrices.C.detach(), systems.matrices.D.detach(), systems.reach()
    typical = C.new_tensor(systems.family.data.center)[:, None] - D[..., :1]
    mean = (torch.linalg.pinv(C.nan_to_num()) @ typical)[..., 0]
    return systems._replace(
        matrices=systems.matrices._replace(m=mean, P=inflation * root @ root.mT)
    )


def _head(batch: Batch, n_steps: int) -> Batch:
    """Each series up to its `n_steps`-th step with a value."""
    lengths = (batch.mask.any(2).cumsum(1) < n_steps).sum(1) + 1
    head = replace(batch, lengths=lengths.minimum(batch.lengths))
    return replace(head, mask=head.mask & head.valid[..., None])


def _from_start(systems: Systems, batch: Batch, series: Tensor, models: Tensor) -> Tensor:
    gappy, is_lone = has_gaps(batch)[series], len(models.unique()) == len(models)
    are_many = (len(models) if is_lone else int(gappy.sum())) >= MIN_LONE
    # Random effects bring many small calls, which repay the compiler as one large call does.
    is_long = batch.n_steps >= MIN_LONG and len(series) < MIN_LONE
    if are_many or is_long or (is_lone and systems.family.variation is not None):
        own = systems.take(models), systems.observed(batch, series[:, None], by_series=True)
        if (found := lone_totals(*own, in_torch=is_lone and are_many)) is not None:
            return _log_density(systems, batch, series, models, *found)
    squares = log_det = systems.matrices.R.new_zeros(len(series))
    max_groups = max(1, RUN_BUDGET // (batch.n_steps * systems.size**2))
    for groups in shared_groups(gappy, models):
        for pairs in groups.split(max_groups):
            real = pairs >= 0
            observed = systems.observed(batch, series[pairs.where(real, pairs[:, :1])])
            sums = differentiable_totals(systems.take(models[pairs[:, 0]]), observed)
            squares = squares.index_put((pairs[real],), sums[0][real])
            log_det = log_det.index_put((pairs[real],), sums[1][real])
    return _log_density(systems, batch, series, models, squares, log_det)


def _log_density(
    systems: Systems, batch: Batch, series: Tensor, models: Tensor, squares: Tensor, log_det: Tensor
) -> Tensor:
    spread, count = systems.system.scale_spread, batch.mask.sum((1, 2))[series]
    return log_density(squares, log_det, count, None if spread is None else spread[models])


def shared_groups(gappy: Tensor, models: Tensor) -> Iterator[Tensor]:
    """Positions as (group, series), padded with -1. A series with gaps is a group by itself."""
    if gappy.any():
        yield gappy.nonzero()
    whole = (~gappy).nonzero()[:, 0]
    if not len(whole):
        return
    whole = whole[models[whole].argsort(stable=True)]
    _, owner, counts = models[whole].unique_consecutive(return_inverse=True, return_counts=True)
    width = int(counts.max())
    if width * len(counts) > 1.25 * len(whole):
        width = math.ceil(len(whole) / len(counts) / 3)  # smaller groups need less padding
    padding = -counts % width
    places = torch.arange(len(whole), device=whole.device) + (padding.cumsum(0) - padding)[owner]
    padded = whole.new_full((len(whole) + int(padding.sum()),), -1)
    yield padded.index_put((places,), whole).view(-1, width)
