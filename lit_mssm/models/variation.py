"""Series that differ within a cluster: parameters of their own, and covariates that shift them.

    c(random effect) = c(typical value) + effects (covariates - their mean) + L b,    b ~ N(0, I)

c is `Parameter.own_coordinate`. The entries of L and the effects are declared on the family like
any other parameter, so they are fixed, shared, saved and estimated like any other. They are real
numbers, which makes a spread of zero an ordinary point, as in lme4 (Bates et al. 2015).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from lit_mssm.models.parameters import Parameter, parameter

CORRELATION = "correlation(own)"
Values = Mapping[str, Tensor]


def spread_name(name: str) -> str:
    return f"spread({name})"


def effect_name(name: str, covariate: str) -> str:
    return f"effect({covariate} on {name})"


@dataclass(frozen=True)
class Variation:
    """Values have any leading axes; the entries that vary are numbered along an axis `own`.

    Attributes:
        declared: The family's parameters.
        varying: A mask of the entries that vary, by parameter.
        full: Whether they are correlated. `CORRELATION` then holds L below its diagonal.
        shifted: A mask of the entries that a covariate shifts, by (parameter, covariate).
        covariates: The position, mean and spread of each, by name.
    """

    declared: Mapping[str, Parameter]
    varying: Mapping[str, Tensor]
    full: bool
    shifted: Mapping[tuple[str, str], Tensor]
    covariates: Mapping[str, tuple[int, float, float]]

    @property
    def size(self) -> int:
        return sum(int(mask.sum()) for mask in self.varying.values())

    @property
    def names(self) -> list[str]:
        """Of the entries that vary, as b1 or mean[0]."""
        return [
            f"{name}[{','.join(map(str, place))}]" if place else name
            for name, mask in self.varying.items()
            for place in np.ndindex(*mask.shape)
            if mask[place]
        ]

    @property
    def units(self) -> Tensor:
        """(own,): a change that counts as large."""
        return self.entries({name: self._unit(name) for name in self.varying})

    def parameters(self, shared_spreads: bool, start: float = 0.2) -> Iterator[tuple[str, Any]]:
        """Those that it adds to the family. Spreads begin at `start` units."""

        def partly_free(free: Tensor, loc: Tensor, scale: Tensor, shared: bool) -> Any:
            default = torch.zeros(free.shape).double().masked_fill(free, torch.nan)
            return parameter(default, fixed=True, shared=shared, loc=loc, scale=scale)

        for name, mask in self.varying.items():
            unit = self._unit(name)
            yield spread_name(name), partly_free(mask, start * unit, unit, shared_spreads)
        if self.full and self.size > 1:
            below, units = torch.ones(self.size, self.size).tril(-1).bool(), self.units[:, None]
            yield CORRELATION, partly_free(below, 0 * units, units, shared_spreads)
        for (name, covariate), mask in self.shifted.items():
            unit = self._unit(name) / self.covariates[covariate][2]
            yield effect_name(name, covariate), partly_free(mask, 0 * unit, unit, True)

    def added(self) -> dict[str, str | None]:
        """The names of `parameters`, each with that of the family's parameter that it concerns."""
        names: dict[str, str | None] = {spread_name(name): name for name in self.varying}
        names |= {CORRELATION: None} if self.full and self.size > 1 else {}
        return names | {effect_name(*pair): pair[0] for pair in self.shifted}

    def entries(self, values: Values) -> Tensor:
        """Those that vary, as (..., own)."""
        parts = [
            _flat(values[name], mask)[..., _places(mask)] for name, mask in self.varying.items()
        ]
        if not parts:
            name = next(iter(self.declared))
            return _flat(values[name], self.declared[name].default)[..., :0]
        leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*leading, -1) for part in parts], -1)

    def coordinates(self, values: Values) -> Tensor:
        """c of the entries that vary, as (..., own)."""
        own = {name: self.declared[name].own_coordinate(values[name]) for name in self.varying}
        return self.entries({**values, **own})

    def root(self, values: Values) -> Tensor:
        """L, as (..., own, own)."""
        spreads = {name: values[spread_name(name)] for name in self.varying}
        root = self.entries({**values, **spreads}).diag_embed()
        return root + values[CORRELATION] if CORRELATION in values else root

    def given(self, values: Values, covariates: Tensor | None) -> dict[str, Tensor]:
        """The typical values of series with these covariates, (..., covariate)."""
        values = dict(values)
        for (name, covariate), mask in self.shifted.items() if covariates is not None else ():
            assert covariates is not None
            column, center, _ = self.covariates[covariate]
            amount = (covariates[..., column] - center)[(..., *[None] * mask.ndim)]
            offset = values[effect_name(name, covariate)] * amount
            values[name] = self.declared[name].moved(values[name], offset)
        return values

    def moved(self, values: Values, offsets: Tensor) -> dict[str, Tensor]:
        """With `offsets`, (..., own), added to c."""
        values, sizes = dict(values), [int(mask.sum()) for mask in self.varying.values()]
        for (name, mask), part in zip(self.varying.items(), offsets.split(sizes, -1), strict=True):
            if not mask.all():
                whole = part.new_zeros(*part.shape[:-1], mask.numel())
                whole[..., _places(mask)] = part
                part = whole
            offset = part.reshape((*part.shape[:-1], *mask.shape))
            values[name] = self.declared[name].moved(values[name], offset.to(values[name]))
        return values

    def reported(self, values: Values) -> dict[str, Tensor]:
        """With standard deviations and correlations in place of the entries of L."""
        values, root = dict(values), self.root(values)
        spreads = (root.square().sum(-1) + 1e-300).sqrt()
        if CORRELATION in values:
            unit = root / spreads[..., None]
            values[CORRELATION] = (unit @ unit.mT).tril(-1)
        sizes = [int(mask.sum()) for mask in self.varying.values()]
        for (name, mask), part in zip(self.varying.items(), spreads.split(sizes, -1), strict=True):
            scatter = torch.eye(mask.numel(), dtype=part.dtype)[_places(mask)].to(part.device)
            values[spread_name(name)] = (part @ scatter).reshape((*part.shape[:-1], *mask.shape))
        return values

    def _unit(self, name: str) -> Tensor:
        declared = self.declared[name]
        is_real = declared.is_a(constraints.real)
        return (declared.scale if is_real else torch.ones(()).double()).expand(declared.shape)


def _flat(value: Tensor, like: Tensor) -> Tensor:
    return value.reshape(*value.shape[: value.ndim - like.ndim], like.numel())


def _places(mask: Tensor) -> list[int]:
    return mask.flatten().nonzero()[:, 0].tolist()
