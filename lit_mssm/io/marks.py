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
    r"-[1789]|[89]|255|-?(9+[6-9]|77+|88+|12[78]|6999|3276[78]|6553[56])(\.9+|\.25)?"
    r"|-?(1|3\.40\d*|9\.9\d*)e\+[23]\d"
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
    return any(_CODE.fullmatch(f"{value:.{digits}g}") for digits in (7, 15))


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
        rows = np.flatnonzero(sign * column == top)
        code, is_covariate = column[rows[0]], number >= len(columns) - len(series.covariate_names)
        if not is_code(code):
            own = column[np.isin(series.owners, series.owners[rows])]
            if np.nanmin(own) == np.nanmax(own):  # whole series are flat there
                continue
        text = str(float(code)).removesuffix(".0")
        place = f"series {series.ids[rows[0]]!r}" if is_covariate else where(rows[0], name)
        raise InputError(
            f"{place} holds {text}, far from the other values of {name!r} "
            f"({counted(len(rows), 'such cell')} in all). If it stands for missing, add "
            f"--data.missing {text}; if it is a measurement, --data.accept far_values."
        )


def _far_top(values: Values, sign: int, is_channel: bool, n_codes: int = 4) -> float | None:
    """Return the highest value, if it stands apart, alone or with a few codes such as 97 and 98."""
    top = edge = float(np.fmax.reduce(values))
    count, is_known = int((values == top).sum()), is_code(sign * top)
    is_long = is_known and abs(top) >= 99
    if not np.isfinite(top) or count < 3 - is_known - is_long or not (is_known or is_channel):
        return None
    for _ in range(n_codes if is_known else 1):
        rest = values[values < edge]
        if len(rest) < (3 if is_long else 10) or not np.ptp(rest):
            return None
        step, is_varied = edge - rest.max(), len(np.unique(rest[:1000])) > 11
        gap = step / (rest.max() - np.quantile(rest, 0.02) or np.ptp(rest))
        is_only_negative = sign < 0 and rest.max() <= 0 < edge
        if is_known:
            is_far = step >= 3 and (
                gap > (5, 2, 0.6)[min(count, 3) - 1] or is_only_negative * count > 1
            )
        else:  # a value that fills a tenth of the cells is a state, as of a machine that is off
            is_far = is_varied and gap > 5 and count < 0.1 * len(rest)
        # Among wide values a code shows by how often it is hit exactly.
        is_spike = is_varied and count > 2 + 2 * np.count_nonzero(rest == rest.max())
        if is_far or (is_spike and (is_only_negative or (is_known and abs(top) >= 999))):
            return top
        if not is_code(sign * (edge := rest.max())):
            break
    return None
