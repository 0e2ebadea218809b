"""The errors that a fit reports: the model's own, widened where they would not hold."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.diagnostics.dispersion import robust_covariance
from lit_mssm.diagnostics.heterogeneity import heterogeneity_problems, score_dispersion
from lit_mssm.diagnostics.problem import Problem, optional_check
from lit_mssm.diagnostics.ridges import ridge_ends
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.exact.total import Total
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.mixture import Mixture


class Errors(NamedTuple):
    covariance: Tensor | None  # of `Mixture.vector()`; None if refinement gave none
    ridge_ends: list[Tensor]  # vectors that 95% intervals should reach
    heterogeneity: list[Problem]
    failures: list[Problem]  # of the checks themselves

    def reordered(self, mixture: Mixture, order: Tensor) -> Self:
        """Follow `mixture.reorder(order)`, which moves only the logits within the vector."""
        if self.covariance is None:
            return self
        places = torch.arange(len(self.covariance))
        logits = places[-mixture.n_logits :].view(-1, mixture.n_clusters)
        logits.copy_(logits[:, order])
        ends = [end[places] for end in self.ridge_ends]
        return self._replace(covariance=self.covariance[places][:, places], ridge_ends=ends)


def errors_of(
    mixture: Mixture,
    backend: Backend,
    data: Batch,
    joint: Tensor,
    covariance: Tensor | None,
    seed: int,
) -> Errors:
    """Check the model's `covariance` against ridges, and against series that differ."""
    found = Errors(covariance, [], [], [])
    # With learned directions there are thousands of estimates, and all series may differ.
    if covariance is None or not covariance.isfinite().all() or mixture.family.data.learned:
        return found
    if isinstance(backend, ExactBackend):
        with optional_check("Whether the likelihood has a ridge", found.failures):
            possible = joint.amax(1).isfinite()
            total = Total(
                mixture, backend, data[possible], log_ratios(joint[possible]) < NEGLIGIBLE
            )
            found = found._replace(ridge_ends=ridge_ends(total, covariance))
    with optional_check("Whether series differ within clusters", found.failures):
        if dispersion := score_dispersion(mixture, backend, data, joint, covariance, seed):
            found = found._replace(
                covariance=robust_covariance(covariance, dispersion),
                heterogeneity=heterogeneity_problems(mixture, dispersion),
            )
    return found
