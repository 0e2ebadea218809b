"""Check series against a family before anything is computed on them."""

import numpy as np
import torch

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.distributions.supports import describe_support
from lit_mssm.errors import InputError
from lit_mssm.models.contract import StateSpaceModel


def checked_batch(family: StateSpaceModel, series: SeriesSet) -> Batch:
    """The series as a batch, if every value is one that the family can produce."""
    values, support = torch.from_numpy(series.values), family.observation_support
    largest = torch.finfo(family.dtype).max ** 0.4
    outside = ~values.isnan() & ~support.check(values.nan_to_num(0.0))
    for wrong, cause in (
        (outside, f"the {type(family).__name__} family needs {describe_support(support)}"),
        (values.abs() > largest, f"sizes above {largest:.0e} overflow; rescale the data"),
    ):
        if wrong.any():
            row, step, channel = np.argwhere(wrong.numpy())[0]
            raise InputError(
                f"series {series.ids[row]!r} has {series.channels[channel]} = "
                f"{series.values[row, step, channel]:g} at step {step}, but {cause} "
                f"({int(wrong.sum())} such value(s) in all)"
            )
    return Batch.from_series(series, family.dtype)
