"""An order of the series that is as good as random, and does not depend on the order given."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch


def canonical_order(data: Batch, n_steps: int = 64) -> Tensor:
    """Return the rows in the order of a hash of each series' length and first values."""
    head = data.first_steps(n_steps).to("cpu")
    bits = (head.values.double() * head.mask * head.valid[..., None]).flatten(1).view(torch.int64)
    bits = torch.cat([bits, data.lengths.cpu()[:, None]], 1)
    # Whole numbers wrap around, so that no sum depends on rounding.
    odd = torch.arange(1, 2 * bits.shape[1], 2) * 0x2545F4914F6CDD1D
    return ((bits ^ (bits >> 29)) * odd).sum(1).argsort(stable=True)
