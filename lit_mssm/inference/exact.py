"""Exact inference for linear Gaussian families."""

from typing import Any

from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture


def is_exact(family: StateSpaceModel) -> bool:
    return False


def exact_log_likelihood(mixture: Mixture, batch: Batch) -> Tensor:
    raise NotImplementedError


def exact_filter(model: StateSpaceModel, batch: Batch) -> Any:
    raise NotImplementedError


def exact_start(mixture: Mixture, data: Batch) -> Tensor:
    raise NotImplementedError
