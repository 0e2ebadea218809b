"""A mixture of one family's models, with learned weights."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.nn.functional import pad

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.errors import InputError
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import at_defaults
from lit_mssm.models.linear_gaussian import LinearGaussian
from lit_mssm.models.parameters import Parameter
from lit_mssm.runtime.randomness import seeded


class Mixture(nn.Module):
    """The parameters of every cluster, in p(Y) = sum over k of weight[k] p(Y | parameters[k]).

    A cluster is a *row*: all its parameters, unconstrained and flattened. `slots` says which free
    number fills each entry, so that shared entries have one slot and fixed entries none. The free
    numbers are two tensors, because fine-tuning trains those of the initial state alone.

    Args:
        family: The model of each cluster.
        n_clusters: M.
        fixed: Values to hold, for all clusters or one per cluster. None marks a free entry,
            and None for a whole parameter frees one that the family fixes.
        shared: Parameters with one estimate for all clusters.

    Example:
        >>> from lit_mssm.families.sir import SIR
        >>> from lit_mssm.models import DataProfile
        >>> mixture = Mixture(SIR(DataProfile.standard()), 2, {"gamma": [0.1, 0.2]}, ["beta"])
        >>> mixture.values()["gamma"].tolist(), mixture.n_parameters
        ([0.1, 0.2], 12)
    """

    slots: Tensor  # (cluster, entry): position in `vector()`, or -1
    held: Tensor  # (cluster, entry): the fixed value in natural units, or NaN
    units: Tensor  # (entry,): a factor on each entry of a row; see `adapt_units`
    covariate_columns: Sequence[int] = ()  # of the covariates on which membership depends
    # In a profile: from a vector to a quantity's gap from its target, and that gap's gradient.
    tether: Callable[[Tensor], tuple[float, Tensor]] | None = None
    membership: nn.Parameter  # (those covariates, cluster): logits per standard deviation

    def __init__(
        self,
        family: StateSpaceModel,
        n_clusters: int,
        fixed: Mapping[str, Any] | None = None,
        shared: Collection[str] = (),
    ) -> None:
        super().__init__()
        self.family, self.n_clusters = family, n_clusters
        self.declared = family.declared_parameters()
        self.check_names(fixed or {}, "model.fixed")
        self.check_names(shared, "model.shared")
        self.shared = {name for name, p in self.declared.items() if p.shared or name in shared}
        held = {name: self._held_values(name, fixed or {}) for name in self.declared}
        self._partly_held = {name for name in held if not held[name].isnan().all()}
        self.register_buffer("held", self.flatten(held).to(family.dtype))
        self.register_buffer("units", torch.ones_like(self.held[0]))
        n_dynamic, n_initial = self._assign_slots(held)
        self.dynamics = nn.Parameter(torch.zeros(n_dynamic, dtype=family.dtype))
        self.initial_state = nn.Parameter(torch.zeros(n_initial, dtype=family.dtype))
        columns = family.membership_covariates
        columns = range(len(family.data.covariate_names)) if columns is None else columns
        if columns and n_clusters > 1:
            self.covariate_columns = list(columns)
            self.membership = nn.Parameter(
                torch.zeros(len(columns), n_clusters, dtype=family.dtype)
            )
        self.logits = nn.Parameter(torch.zeros(n_clusters, dtype=family.dtype))
        self.set_defaults()

    @property
    def n_parameters(self) -> int:
        """Free numbers, with M - 1 for the weights and for each covariate of membership."""
        n_logits = (self.n_clusters - 1) * (1 + len(self.covariate_columns))
        return len(self.dynamics) + len(self.initial_state) + n_logits

    @property
    def n_logits(self) -> int:
        """How many numbers at the end of `vector()` concern membership."""
        return self.n_clusters * (1 + len(self.covariate_columns))

    @property
    def log_weights(self) -> Tensor:
        """Where the covariates are at their mean."""
        return self.logits.log_softmax(0)

    def log_weights_of(self, batch: Batch) -> Tensor:
        """log p(z | covariates), as (series, cluster), on the batch's device."""
        device = batch.lengths.device
        if not self.covariate_columns or batch.covariates is None:
            return self.log_weights.to(device).expand(len(batch), -1)
        logits = torch.cat([self.membership, self.logits[None]]).to(device)
        return (self.design(batch).to(logits) @ logits).log_softmax(1)

    @torch.no_grad()
    def logit_scores(self, batch: Batch, memberships: Tensor) -> Tensor:
        """The gradient of sum over k of memberships[k] log p(k | covariates): (series, logit)."""
        prior = self.log_weights_of(batch).exp().to(memberships)
        residuals = memberships - memberships.sum(1, keepdim=True) * prior
        return (self.design(batch).to(prior)[..., None] * residuals[:, None]).flatten(1)

    @torch.no_grad()
    def logit_information(self, batch: Batch, weights: Tensor) -> Tensor:
        """Minus the Hessian of that, summed over the series with `weights`: (logit, logit)."""
        prior, design = (
            self.log_weights_of(batch).exp().to(weights),
            self.design(batch).to(weights),
        )
        both = (design[..., None] * prior[:, None]).flatten(1)
        own = torch.einsum("n,ni,nj,nk->ijk", weights, design, design, prior).diag_embed()
        return own.transpose(1, 2).reshape(self.n_logits, -1) - both.T * weights @ both

    def design(self, batch: Batch) -> Tensor:
        """The standardised covariates of membership, then a one."""
        data, columns = self.family.data, list(self.covariate_columns)
        given = batch.covariates
        if given is None:
            return pad(
                batch.lengths.new_ones(len(batch), 1, dtype=self.family.dtype), (len(columns), 0)
            )
        given = (given - given.new_tensor(data.covariate_center)) / given.new_tensor(
            data.covariate_spread
        )
        return pad(given[:, columns], (0, 1), value=1.0)

    def vector(self) -> Tensor:
        """Every free number, the weights' logits last."""
        return torch.cat([part.flatten() for part in self.parameters()])

    @torch.no_grad()
    def set_vector(self, vector: Tensor) -> None:
        parts = list(self.parameters())
        for part, values in zip(parts, vector.split([p.numel() for p in parts]), strict=True):
            part.copy_(values.view_as(part))

    def rows(self) -> Tensor:
        return torch.where(self.slots >= 0, self.vector()[self.slots], 0.0)

    def constrain(self, rows: Tensor, held: Tensor) -> dict[str, Tensor]:
        """Rows (..., entry) as named parameters in natural units."""
        raw, fixed = self.unflatten(rows * self.units), self.unflatten(held)
        return {
            name: p.constrain(raw[name], fixed[name] if name in self._partly_held else None)
            for name, p in self.declared.items()
        }

    def values(self) -> dict[str, Tensor]:
        """Each parameter as (cluster, *its shape)."""
        return self.constrain(self.rows(), self.held)

    def models(self, clusters: Tensor) -> StateSpaceModel:
        """The family bound to these clusters' parameters, with `clusters`' shape in front."""
        return self.family.bind({name: value[clusters] for name, value in self.values().items()})

    def drawn_models(self, clusters: Tensor, covariates: Tensor | None) -> StateSpaceModel:
        """For new series, each with values of its own. Both arguments begin with (series,)."""
        model, variation = self.models(clusters[:, None]), self.family.variation
        if variation is None:
            return model.with_own_values()
        values = variation.given(
            model.bound_values, None if covariates is None else covariates[:, None]
        )
        root = variation.root(values)
        offsets = (root @ root.new_empty(*root.shape[:-1], 1).normal_())[..., 0]
        return model.bind(variation.moved(values, offsets))

    def real_entries(self, unscaled: bool = False) -> Tensor:
        """(entry,): those of real parameters, or of such as declare no scale."""
        masks = {
            name: torch.full((1, *p.shape), p.is_a(constraints.real))
            & ((p.scale == 1) | (not unscaled))
            for name, p in self.declared.items()
        }
        return self.flatten(masks)[0].to(self.held.device)

    @torch.no_grad()
    def set_values(self, values: Mapping[str, Any], clusters: Collection[int] = ()) -> None:
        """Set parameters of some clusters (default: all). Shared entries take the mean."""
        raw = self.unflatten(self.rows().double() * self.units)
        held = self.unflatten(self.held.double())
        chosen = list(clusters) or list(range(self.n_clusters))
        for name, given in values.items():
            value = torch.as_tensor(given, dtype=torch.float64).to(self.held.device)
            value = torch.where(held[name][chosen].isnan(), value, held[name][chosen])
            new = self.declared[name].unconstrain(value, held[name][chosen])
            raw[name][chosen] = torch.where(new.isfinite(), new, raw[name][chosen])
        self.set_rows(self.flatten(raw) / self.units)

    def set_defaults(self) -> None:
        self.set_values({name: p.default for name, p in self.declared.items()})

    def default_rows(self) -> Tensor:
        """Return the rows at the family's defaults."""
        defaults = copy.deepcopy(self)
        defaults.set_defaults()
        return defaults.rows().detach()

    @torch.no_grad()
    def set_rows(self, rows: Tensor) -> None:
        free = self.slots >= 0
        vector = self.vector()
        numbers = rows[free].to(vector)
        self.set_vector(
            vector.scatter_reduce(0, self.slots[free], numbers, "mean", include_self=False)
        )

    @torch.no_grad()
    def adapt_units(self) -> None:
        """Let a large real parameter that declares no scale step by a quarter of its size."""
        raw = self.rows() * self.units
        sizes = (raw.abs().mean(0) / 4).clamp(min=1.0)
        self.units = sizes.where(self.real_entries(unscaled=True), 1.0)
        if (variation := self.family.variation) is not None:  # so do its spread and its effects
            units = self.unflatten(self.units)
            for name, source in variation.added().items():
                units[name].copy_(units[source] if source else variation.entries(units)[:, None])
        self.set_rows(raw / self.units)

    def own_slots(self, cluster: int) -> Tensor:
        """Return the places in `vector()` of what the cluster does not share, on the CPU."""
        slots = self.slots.cpu()
        return slots[cluster][(slots[cluster] >= 0) & (slots[cluster] != slots[cluster - 1])]

    @torch.no_grad()
    def copy_cluster(self, source: int, targets: list[int]) -> None:
        """Make `targets` twins of `source`, which shares its weight with them equally."""
        rows = self.rows()
        rows[targets] = rows[source].where(self.slots[source] >= 0, rows[targets])
        self.set_rows(rows)
        self.logits[[source, *targets]] = self.logits[source] - math.log(len(targets) + 1)
        if self.covariate_columns:
            self.membership[:, targets] = self.membership[:, [source]]

    @torch.no_grad()
    def reorder(self, order: Tensor) -> None:
        """Make cluster `order[k]` the k-th."""
        self.held, self.slots = self.held[order], self.slots[order]
        self.logits.copy_(self.logits[order])
        if self.covariate_columns:
            self.membership.copy_(self.membership[:, order])

    def flatten(self, named: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([named[name].reshape(len(named[name]), -1) for name in self.declared], 1)

    def unflatten(self, rows: Tensor) -> dict[str, Tensor]:
        pieces = rows.split([p.shape.numel() for p in self.declared.values()], -1)
        return {
            name: piece.reshape((*rows.shape[:-1], *p.shape))
            for (name, p), piece in zip(self.declared.items(), pieces, strict=True)
        }

    def check_names(self, names: Collection[str], where: str) -> None:
        for name in names:
            if name not in self.declared:
                known = ", ".join(self.declared)
                raise InputError(f"{where}: there is no parameter {name!r}; the family has {known}")

    def _held_values(self, name: str, fixed: Mapping[str, Any]) -> Tensor:
        declared = self.declared[name]
        given = fixed.get(name, declared.default.tolist() if declared.fixed else None)
        held = per_cluster(declared, given, self.n_clusters, f"model.fixed.{name}")
        if name in self.shared and not torch.equal(held.isnan().all(0), held.isnan().any(0)):
            raise InputError(f"{name} is shared, so it cannot be fixed in some clusters only")
        return held

    def _assign_slots(self, held: Mapping[str, Tensor]) -> tuple[int, int]:
        """Number the free entries, those of the dynamics first, and count both kinds."""
        dynamic, variation = _dynamic_parameters(self.family), self.family.variation
        dynamic |= set(variation.added() if variation else ())
        slots, counts = {}, {True: 0, False: 0}
        for name in sorted(self.declared, key=lambda name: name not in dynamic):
            free = self.declared[name].free(held[name])
            own = free[:1] if name in self.shared else free
            numbers = own.flatten().cumsum(0).view(own.shape) - 1 + sum(counts.values())
            slots[name] = torch.where(free, numbers, -1)
            counts[name in dynamic] += int(own.sum())
        self.register_buffer("slots", self.flatten(slots))
        return counts[True], counts[False]


def per_cluster(declared: Parameter, given: Any, n_clusters: int, where: str) -> Tensor:
    """A value from a config as (cluster, *shape), with NaN for None. A number fills every entry."""
    shape = tuple(declared.shape)
    try:
        value = torch.tensor(np.array(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: expected numbers, got {given!r}") from error
    if value.shape == (n_clusters,) and declared.shape.numel() == 1:
        value = value.view(n_clusters, *shape)
    if value.shape not in ((), shape, (n_clusters, *shape)):
        one = f"a number, an array of shape {shape}" if shape else "a number"
        raise InputError(
            f"{where}: expected {one}, or one for each of the {n_clusters} clusters; got {given!r}"
        )
    value = value.expand(n_clusters, *shape)
    unconstrained = torch.zeros_like(value)
    if value.isinf().any() or not declared.constraint.check(
        declared.constrain(unconstrained, value)
    ).all():  # fmt: skip
        raise InputError(f"{where}: {given!r} is outside its range, {declared.constraint}")
    return value


@unvalidated()
@torch.enable_grad()
def _dynamic_parameters(family: StateSpaceModel) -> set[str]:
    """The parameters that the transition or the emission reads."""
    model, state, step = at_defaults(family)
    if isinstance(model, LinearGaussian):
        # Its one method reads them all, so follow the graph instead.
        names, values = zip(*model.bound_values.items(), strict=True)
        parts = model.system()._asdict().items()
        outputs = [p.sum() for name, p in parts if p is not None and "initial" not in name]
        total = sum(outputs, torch.zeros((), requires_grad=True))
        found = torch.autograd.grad(total, values, allow_unused=True)
        return {name for name, gradient in zip(names, found, strict=True) if gradient is not None}
    read: set[str] = set()

    class Recorder(type(family)):  # type: ignore[misc]
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    model.__class__ = Recorder
    if model.has_density:
        model.transition(state, step)
    else:
        with seeded(0):
            sample(model.transition(state, step), state.device)
    model.after_row(state, step)
    model.emission(state, step)
    return read
