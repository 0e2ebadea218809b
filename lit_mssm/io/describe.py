"""What was understood from the data, in a few lines for the user to check."""

import numpy as np

from lit_mssm.data.series import SeriesSet
from lit_mssm.io.checks import counted, listing
from lit_mssm.io.clock import step_name


def describe(series: SeriesSet) -> str:
    shortest, longest = int(series.lengths.min()), int(series.lengths.max())
    span = "" if shortest == longest else f"{shortest:,} to "
    parts = [
        f"{len(series):,} series of {span}{counted(longest, 'step')}",
        f"{counted(len(series.channels), 'channel')} ({listing(series.channels, 6)})",
    ]
    if names := series.input_names:
        parts.append(f"{counted(len(names), 'input')} ({listing(names, 6)})")
    if series.grid:
        parts.append(f"step {step_name(series.grid.step, series.grid.unit)}")
    cells = int(series.lengths.sum()) * len(series.channels)
    share = 1 - np.count_nonzero(~np.isnan(series.values)) / cells
    missing = "nothing" if share == 0 else "under 0.1%" if share < 0.001 else f"{share:.1%}"
    parts.append(f"{missing} missing")
    if series.labels is not None:
        parts.append(counted(len(set(series.labels)), "distinct label"))
    return "\n".join([", ".join(parts) + ".", *series.notes])
