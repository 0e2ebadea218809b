"""The proposal of each step of a twisted filter: the state's law times psi, normalised."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian, as_gaussian
from lit_mssm.inference.smc.proposals.look_ahead import blur
from lit_mssm.inference.smc.proposals.twisting import Twist
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import state_law, steps_of

Tilt = Callable[[Gaussian], tuple[Tensor, Tensor, Tensor]]


class _Prepared(NamedTuple):
    """`Twist.tilt` for a known noise. One affine map of the law's mean does nearly all of it."""

    center: Tensor
    offset: Tensor  # the new mean's rows, then those of a factor of the log mass
    matrix: Tensor
    root: Tensor
    log_mass: Tensor  # of a law about `center`

    def tilt(self, law: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
        gap = linalg.leading(law.loc, 1, 2) - self.center
        mean, pull = linalg.add_matvec(self.offset, self.matrix, gap).chunk(2)
        return mean, self.root, linalg.dot(pull, gap) + self.log_mass


def tilts_of(model: StateSpaceModel, batch: Batch, twist: Twist) -> list[Tilt]:
    """One a step. If the noise is the same in every state and step, all are prepared at once."""
    law = as_gaussian(state_law(model, twist.path, steps_of(batch)))
    assert law is not None
    scale = linalg.leading(law.scale_tril, 2, 2)
    if scale.shape[-1] > 1:
        return [twist.at(time).tilt for time in range(batch.n_steps)]

    center, slope, curvature = (part.movedim(0, -3) for part in twist)
    mass = blur(slope, curvature, scale.unsqueeze(-3))
    kept = linalg.identity_like(curvature) - linalg.matmul(mass.root, linalg.transpose(mass.gain))
    prepared = _Prepared(
        center,
        torch.cat([linalg.add_matvec(center, mass.root, mass.shift), mass.slope]),
        torch.cat([kept, mass.curvature * -0.5]),
        mass.root,
        (mass.shift.square() / 2 - linalg.diagonal(mass.factor).log()).sum(0),
    )
    steps = zip(*(part.unbind(-3)[1:] for part in prepared), strict=True)
    return [twist.at(0).tilt, *(_Prepared(*step).tilt for step in steps)]
