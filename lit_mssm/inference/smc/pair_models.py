"""Models of (series, cluster) pairs, each made from its own copy of the coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture


@dataclass(frozen=True)
class PairModels:
    """A gradient by `rows` is thus each pair's own."""

    family: StateSpaceModel
    values: Callable[..., Mapping[str, Tensor]]  # of rows, (pair, any, entry), and the constants
    rows: Tensor  # (pair, entry)
    constants: tuple[Tensor, ...]  # each (pair, 1, ...)

    @classmethod
    def of(cls, mixture: Mixture, clusters: Tensor) -> Self:
        held = mixture.held[clusters, None]
        return cls(mixture.family, mixture.constrain, mixture.rows().detach()[clusters], (held,))

    def __getitem__(self, pairs: Tensor | slice) -> Self:
        return replace(
            self, rows=self.rows[pairs], constants=tuple(part[pairs] for part in self.constants)
        )

    def bound(self) -> StateSpaceModel:
        return self.family.bind(self.values(self.rows[:, None], *self.constants))

    def differentiable(self, n_steps: int = 1) -> tuple[Tensor, StateSpaceModel]:
        """Rows to differentiate by, (pair, n_steps, entry), and the model that they make."""
        rows = self.rows[:, None].expand(-1, n_steps, -1)
        rows = rows.movedim(-1, 0).contiguous().movedim(0, -1).requires_grad_()
        return rows, self.family.bind(self.values(rows, *self.constants))
