"""Numbers that stand for a missing value: those that the user names, and those that look it."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.errors import InputError
from lit_mssm.wording import counted

# As surveys and loggers write them, and the ends of 16-bit and single-precision numbers.
_CODE = re.compile(
    r"-[1789]|9|-?(9+[6-9]|77+|88+|6999|3276[78]|6553[56])(\.9+)?|-?(1|3\.40\d*|9\.9\d*)e\+[23]\d"
)


def blank_marks(numbers: NDArray[np.float64], missing: Sequence[str]) -> NDArray[np.float64]:
    """Set numeric marks such as -999 to NaN, in place."""
    for mark in missing:
        with suppress(ValueError, OverflowError), np.errstate(over="ignore"):
            value = float(mark)
            numbers[numbers == value] = np.nan
            # A file of single-precision numbers holds -999.9 only roughly.
            if np.isfinite(single := np.float32(value)) and not value.is_integer():
                numbers[numbers == float(single)] = np.nan
    return numbers


def is_code(value: float) -> bool:
    """Return whether a number is among the usual codes for missing."""
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def refuse_codes(series: SeriesSet, where: Callable[[int, str], str]) -> None:
    """Stop at a value that repeats far outside the others of its column. `where` names its cell.

    Inputs and covariates may be spread out by design, so among them only the usual codes count.
    """
    columns = [*zip(series.channels, series.row_values.T, strict=True)]
    columns += zip(series.input_names, series.row_inputs.T, strict=True)
    if series.covariates is not None:
        columns += zip(series.covariate_names, series.covariates.T, strict=True)
    for (number, (name, column)), sign in product(enumerate(columns), (-1, 1)):
        if (top := _far_top(sign * column, sign, number < len(series.channels))) is None:
            continue
        code, rows = sign * top + 0, np.flatnonzero(column == sign * top)
        if (
            not is_code(code)
            and np.nanmin(sign * column[np.isin(series.owners, series.owners[rows])]) == top
        ):
            continue  # whole series are flat there
        is_covariate = number >= len(columns) - len(series.covariate_names)
        place = f"series {series.ids[rows[0]]!r}" if is_covariate else where(rows[0], name)
        raise InputError(
            f"{place} holds {code:.7g}, far from the other values of {name!r} "
            f"({counted(len(rows), 'such cell')} in all). If it stands for missing, add "
            f"--data.missing {code:.7g}; if it is a measurement, --data.accept far_values."
        )


def _far_top(values: Values, sign: int, is_channel: bool, n_codes: int = 4) -> float | None:
    """Return the highest value, if it stands apart, alone or with a few codes such as 97 and 98."""
    top = edge = float(np.fmax.reduce(values))
    count, is_known = np.count_nonzero(values == top), is_code(sign * top)
    is_plain = is_known and abs(top) >= 99
    if not np.isfinite(top) or count < (1 if is_plain else 3) or not (is_known or is_channel):
        return None
    for _ in range(n_codes):
        rest = values[values < edge]
        if len(rest) < (4 if is_plain else 10 if is_known else 20) or not np.ptp(rest):
            return None
        gap = (edge - rest.max()) / np.ptp(rest)
        if not is_known:
            # A value that fills a tenth of the cells is a state, as of a machine that is off.
            return top if gap > 5 and count < 0.1 * len(rest) else None
        if gap >= (1 if count > 1 else 5):
            return top
        # Among wide values a code shows by its sign, or by how often it is hit exactly.
        is_only_negative = sign < 0 and rest.max() <= 0 < edge
        if count > 1 and is_only_negative and edge >= 7:
            return top
        is_spike = count > 2 + 2 * np.count_nonzero(rest == rest.max())
        if is_spike and (is_only_negative or abs(top) >= 999) and len(np.unique(rest)) > 11:
            return top
        if not is_code(sign * (edge := rest.max())):
            break
    return None
