"""What was understood from the data, in a few lines for the user to check."""

import numpy as np

from lit_mssm.data.calendar import step_name
from lit_mssm.data.series import Clock, SeriesSet
from lit_mssm.wording import counted, listing


def describe(series: SeriesSet) -> str:
    """What was read and what was assumed, as a fit prints it."""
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
    if series.clock:
        gap, unit = float(f"{series.clock.gap:.3g}"), series.clock.unit
        usual = f"{gap:g}" + ("" if unit == "number" else f" {unit}{'s' * (gap != 1)}")
        usual = series.clock.pace or usual
        parts.append("times as recorded" + (f" (usual gap {usual})" if longest > 1 else ""))
    if names := list(series.covariate_names):
        parts.append(f"{counted(len(names), 'covariate')} ({listing(names, 6)})")
    share = np.isnan(series.row_values).mean()
    missing = "nothing" if share == 0 else "under 0.1%" if share < 0.001 else f"{share:.1%}"
    parts.append(f"{missing} missing")
    if series.labels is not None:
        parts.append(counted(len(set(series.labels)), "distinct label"))
    lines = [", ".join(parts) + ".", *assumptions(series)]
    if steps := ", ".join(series.transform):
        lines.append(f"The model and the charts see the values after {steps} (--data.transform).")
    return "\n".join(dict.fromkeys(lines))  # an older run has that line among its notes


def assumptions(series: SeriesSet) -> list[str]:
    """Return a sentence for each thing that the reader assumed or changed."""
    references = [
        f"The reference level of {name!r} is {levels[0]!r}."
        for name, levels in series.covariate_levels.items()
    ]
    return [*_origin_and_unit(series.clock), *references, *series.notes]


def _origin_and_unit(clock: Clock | None) -> list[str]:
    """Return a sentence on the origin and the unit, unless times are the file's own numbers."""
    if clock is None or (not clock.origin and clock.starts is None):
        return []
    origin = clock.origin if isinstance(clock.origin, str) else f"{clock.origin:.15g}"
    start = origin if clock.starts is None else "each series' first time"
    if clock.unit == "number":
        return [f"Times are counted from {start} (--data.time_origin)."]
    return [
        f"Times are counted in {clock.unit}s from {start} (--data.time_unit, --data.time_origin)."
    ]
