"""The rows of `summary()` as functions of `Mixture.vector()`, on scales without bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from lit_mssm.data.batch import Batch
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.variation import CORRELATION, spread_name
from lit_mssm.results.estimates import entry_name, entry_names
from lit_mssm.runtime.randomness import seeded


class Scale(NamedTuple):
    """The logarithm of the distance from a lower bound, the logit between two, or neither."""

    lower: float = -math.inf
    upper: float = math.inf
    reaches_lower: bool = False  # as a spread reaches zero, and so keeps its own scale

    @property
    def is_plain(self) -> bool:
        return self.reaches_lower or self.lower == -math.inf

    def of(self, value: Tensor) -> Tensor:
        if self.is_plain:
            return value
        above = (value - self.lower).clamp(min=1e-300).log()
        return above - (
            (self.upper - value).clamp(min=1e-300).log() if self.upper < math.inf else 0
        )

    def natural(self, place: float) -> float:
        if self.is_plain:
            return max(place, self.lower)
        value = torch.tensor(place, dtype=torch.float64)
        above = (
            (self.upper - self.lower) * value.sigmoid() if self.upper < math.inf else value.exp()
        )
        return self.lower + float(above)


@dataclass
class Quantities:
    """Of a mixture that is fitted to `data`, whose covariates the mean weights are over."""

    mixture: Mixture
    data: Batch

    def __post_init__(self) -> None:
        self.places = {name: at for at, name in enumerate(entry_names(self.mixture)) if name}
        self.design = self.mixture.design(self.data[:2000]).double()

    def values(self, name: str, vectors: Tensor) -> Tensor:
        """Return the quantity at (point, parameter) as (point, cluster)."""
        mixture, shape = self.mixture, (len(vectors), self.mixture.n_clusters)
        if name == "weight" and name not in self.places:
            logits = vectors[:, -mixture.n_logits :].view(len(vectors), -1, shape[1])
            design = self.design if mixture.covariate_columns else self.design[:1]
            return (design @ logits).softmax(-1).mean(1)
        rows = vectors[:, mixture.slots].where(mixture.slots >= 0, 0.0).flatten(0, 1)
        values = mixture.constrain(rows, mixture.held.double().repeat(len(vectors), 1))
        if name in self.places:
            variation = mixture.family.variation
            natural = mixture.flatten(variation.reported(values) if variation else values)
            return natural[:, self.places[name]].view(shape)
        derived = mixture.family.bind(values).derived()[base := name.partition("[")[0]]
        names = [entry_name(base, place) for place in np.ndindex(*derived.shape[1:])]
        return derived.double().reshape(*shape, -1)[..., names.index(name)]

    def linearised(
        self, name: str, cluster: int, scale: Scale, step: float = 1e-6
    ) -> Callable[[Tensor], tuple[float, Tensor]]:
        """Return a function that gives the quantity on its scale, and its gradient.

        By forward differences: autograd fails on repeated eigenvalues, and a spread has a kink.
        """
        slots, size = self.mixture.slots[cluster], len(self.mixture.vector())
        is_weight = name == "weight" and name not in self.places
        own = torch.arange(size - self.mixture.n_logits, size) if is_weight else slots[slots >= 0]
        moves = torch.cat([torch.zeros(1, size), torch.eye(size)[own]]).double()

        def at(vector: Tensor) -> tuple[float, Tensor]:
            found = scale.of(self.values(name, vector.double() + step * moves)[:, cluster])
            return float(found[0]), ((found - found[0]) / step).nan_to_num(0.0, 0.0, 0.0) @ moves

        return at

    def scale(self, name: str, vector: Tensor, covariance: Tensor) -> Scale:
        """A derived quantity counts as positive if it is so all about the estimates."""
        if name not in self.places:
            if name == "weight":
                return Scale(0.0, 1.0)
            values, axes = torch.linalg.eigh(covariance)
            with seeded(0):
                moves = torch.randn(200, len(vector)).double() * values.clamp(min=0).sqrt() @ axes.T
            return Scale() if (self.values(name, vector + 2 * moves) <= 0).any() else Scale(0.0)
        mixture, variation = self.mixture, self.mixture.family.variation
        marks = mixture.unflatten(torch.arange(mixture.slots.shape[1]) == self.places[name])
        owner = next(owner for owner, mark in marks.items() if mark.any())
        declared, mark = mixture.declared[owner], marks[owner]
        if variation and owner in map(spread_name, variation.varying):
            return Scale(0.0, reaches_lower=True)
        if variation and owner == CORRELATION:
            return Scale(-1.0, 1.0)
        if declared.is_a(constraints.simplex):
            return Scale(0.0, 1.0)
        if declared.is_a(constraints.lower_cholesky):
            return Scale(0.0) if mark.diagonal(dim1=-2, dim2=-1).any() else Scale()
        lower, upper = (
            float(torch.as_tensor(bound).double().expand(declared.shape)[mark])
            for bound in (
                declared.lower_bound,
                getattr(declared.constraint, "upper_bound", math.inf),
            )
        )
        return Scale(lower, upper, isinstance(declared.constraint, constraints.greater_than_eq))
