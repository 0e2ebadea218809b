"""What a trajectory's level means for each kind of outcome."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Normal, constraints
from torch.nn.functional import pad

from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.distributions.ordinal import Ordinal
from lit_mssm.distributions.supports import Levels
from lit_mssm.errors import InputError
from lit_mssm.models.contract import MAX_LEVELS, DataProfile
from lit_mssm.models.parameters import parameter

NOISE_FLOOR = 1e-4  # of a channel's spread; below it, rounding swamps the likelihood's gradient
LOGIT_UNIT = 3.0  # a large change of a logit: from even odds to 20 to 1


class Outcome:
    """Gaussian outcomes: y = level + noise. A subclass is another kind.

    Attributes:
        center: (channel,): a typical level.
        unit: (channel,): a change of the level that counts as large.
    """

    support: constraints.Constraint = constraints.real

    def __init__(self, data: DataProfile) -> None:
        self.center, self.unit = (
            torch.tensor(part, dtype=torch.float64) for part in (data.center, data.spread)
        )

    def parameters(self, shared: bool) -> dict[str, Any]:
        floor = constraints.greater_than(NOISE_FLOOR * self.unit)
        return {"obs_noise": parameter(self.unit / 2, floor, shared=shared, varies=False)}

    def distribution(self, level: Tensor, model: Any) -> Distribution:
        return Normal(level, model.obs_noise)

    def rough_levels(self, values: Tensor) -> Tensor:
        return values

    def guess(self, scatter: Tensor) -> Mapping[str, Tensor]:
        """From the spread of the rough levels about their curve."""
        return {"obs_noise": (0.7 * scatter).maximum(2 * NOISE_FLOOR * self.unit)}

    def derived(self, model: Any) -> Mapping[str, Tensor]:
        return {}


class Binary(Outcome):
    """The level is the log odds of a 1."""

    support: constraints.Constraint = constraints.integer_interval(0, 1)

    def __init__(self, data: DataProfile) -> None:
        self.center = torch.zeros(data.n_channels, dtype=torch.float64)
        self.unit = self.center + LOGIT_UNIT

    def parameters(self, shared: bool) -> dict[str, Any]:
        return {}

    def distribution(self, level: Tensor, model: Any) -> Distribution:
        return Bernoulli(logits=level)

    def rough_levels(self, values: Tensor) -> Tensor:
        return 4 * values - 2  # the logit's tangent at one half

    def guess(self, scatter: Tensor) -> Mapping[str, Tensor]:
        return {}


class Ratings(Binary):
    """The level is the log odds of a rating above the lowest, so the first threshold is 0."""

    def __init__(self, data: DataProfile, levels: Any) -> None:
        super().__init__(data)
        self.levels = torch.tensor(_levels(data, levels), dtype=torch.float64)
        self.support, self.n_gaps = Levels(self.levels.tolist()), len(self.levels) - 2
        self.unit_step = float(self.levels.diff().mean())
        # The ratings start out with the spread that a logit has under a unit's variation.
        self.gap = LOGIT_UNIT / (self.levels.new_tensor(data.spread) / self.unit_step).clamp(
            min=0.5
        )
        self.center = self.rough_levels(self.gap.new_tensor(data.center))

    def parameters(self, shared: bool) -> dict[str, Any]:
        gaps = self.gap[:, None].expand(-1, self.n_gaps)
        declared = parameter(gaps, constraints.positive, shared=shared, varies=False)
        return {"threshold_gaps": declared} if self.n_gaps else {}

    def distribution(self, level: Tensor, model: Any) -> Distribution:
        thresholds = self.derived(model).get("thresholds", level.new_zeros(1))
        return Ordinal(level, thresholds, self.levels.to(level))

    def rough_levels(self, values: Tensor) -> Tensor:
        return ((values - float(self.levels[0])) / self.unit_step - 0.5) * self.gap.to(values)

    def derived(self, model: Any) -> Mapping[str, Tensor]:
        return {"thresholds": pad(model.threshold_gaps.cumsum(-1), (1, 0))} if self.n_gaps else {}


class Count(Outcome):
    """The level is the logarithm of a negative binomial's mean."""

    support = constraints.nonnegative_integer

    def __init__(self, data: DataProfile) -> None:
        self.center = self.rough_levels(torch.tensor(data.center, dtype=torch.float64))
        self.unit = torch.ones_like(self.center)

    def parameters(self, shared: bool) -> dict[str, Any]:
        declared = parameter(self.unit / 5, constraints.nonnegative, shared=shared, varies=False)
        return {"dispersion": declared}

    def distribution(self, level: Tensor, model: Any) -> Distribution:
        return NegativeBinomial(level, model.dispersion)

    def rough_levels(self, values: Tensor) -> Tensor:
        return (values.clamp(min=0) + 0.5).log()

    def guess(self, scatter: Tensor) -> Mapping[str, Tensor]:
        return {}


def outcome_named(name: Any, data: DataProfile, levels: Any) -> Outcome:
    if name == "ordinal":
        return Ratings(data, levels)
    if levels is not None:
        raise InputError("model.options.levels needs model.options.outcome ordinal")
    if name == "binary" and len(data.levels) == 2 and list(data.levels) != [0, 1]:
        return Ratings(data, None)  # whose level is the log odds of the higher of the two
    kinds = {"gaussian": Outcome, "binary": Binary, "count": Count}
    if not isinstance(name, str) or name not in kinds:
        raise InputError(
            f"model.options.outcome must be gaussian, binary, ordinal or count, got {name!r}"
        )
    return kinds[name](data)


def _levels(data: DataProfile, levels: Any) -> list[float]:
    """Return the ratings that can occur: those in the data, or the whole numbers of a range."""
    if levels is None and len(data.levels) > 1:
        return list(data.levels)
    if levels in (None, "whole") and data.lowest:  # None: one value, or very many
        lowest = math.floor(min(data.lowest))
        levels = [lowest, max(math.ceil(max(data.highest)), lowest + 1)]
    match levels:
        case [int(lowest), int(highest)] if 0 < highest - lowest < MAX_LEVELS:
            return list(range(lowest, highest + 1))
        case [_, _, _, *_] if all(isinstance(n, int | float) for n in levels):
            return sorted(set(levels))
    raise InputError(
        f"an ordinal outcome takes 2 to {MAX_LEVELS} levels, which model.options.levels gives as "
        f"the lowest and the highest whole number, such as [1, 5], or all; here they are {levels!r}"
    )
