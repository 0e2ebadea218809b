"""What the refinement loop asks of a way to climb."""

from abc import ABC, abstractmethod

from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.settings import RefineSettings


class StepRule(ABC):
    approach_share: float
    """Of the epochs, the most that may be spent on a subsample."""

    @abstractmethod
    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """Improve a start roughly, with each series held in its one of `clusters`."""

    @abstractmethod
    def step(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> Outcome:
        """Move the mixture, and all of `state` but its phase."""

    def begin(  # noqa: B027
        self,
        objective: Objective,
        state: RefinementState,
        start: Tensor,
        settings: RefineSettings,
        seed: int,
    ) -> None:
        """Called before the first step; see `refinement.begin_refinement`."""

    def arrive(  # noqa: B027
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> None:
        """Called between the approach and the final phase."""
