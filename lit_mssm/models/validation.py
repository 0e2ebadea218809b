"""Check series against a family before anything is computed on them."""

import numpy as np
import torch
from numpy.typing import NDArray

from lit_mssm.data.batch import Batch
from lit_mssm.data.clock import place_name
from lit_mssm.data.packed import batch_of
from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.distributions.censoring import MAX_COUNT, censored_log_density
from lit_mssm.distributions.cumulative import is_discrete
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.supports import describe_support
from lit_mssm.errors import InputError, UnevenTimes
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import at_defaults, emission_distribution
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.process import Process
from lit_mssm.models.simulator import Simulator
from lit_mssm.models.timing import takes_ties, takes_uneven_times
from lit_mssm.wording import listing


def checked_batch(family: StateSpaceModel, series: SeriesSet) -> Batch:
    """The series as a batch, if every value is one that the family can produce."""
    check_times(family, series)
    check_limits(family, series)
    support, largest = family.observation_support, _largest(family)
    for wrong, cause in (
        (
            _off_support(family, series.row_values),
            f"the {type(family).__name__} family needs {describe_support(support)}",
        ),
        (
            np.abs(series.row_values) > largest,
            f"sizes above {largest:.0e} overflow; rescale the data",
        ),
    ):
        if wrong.any():
            place, channel = np.argwhere(wrong)[0]
            row, step = series.owners[place], series.steps[place]
            when = place_name(series, row, step) if series.clock else f"step {step}"
            raise InputError(
                f"series {series.ids[row]!r} has {series.channels[channel]} = "
                f"{series.row_values[place, channel]:g} at {when}, but {cause} "
                f"({int(wrong.sum())} such value(s) in all)"
            )
    return batch_of(series, family.dtype)


@unvalidated()
@torch.enable_grad()
def check_limits(family: StateSpaceModel, series: SeriesSet) -> None:
    """Raise if some value is censored, and the family cannot give the probability of that."""
    if series.row_sides is None or not (is_limit := series.row_sides != 0).any():
        return
    name = type(family).__name__
    if family.is_linear or isinstance(family, OwnCurves):
        raise InputError(
            f"these series have censored values, and {name} was fitted with a filter that takes "
            "none. Fit it to data that have some."
        )
    model, state, step = at_defaults(family)
    dist = emission_distribution(model, state, step)[0]
    if is_discrete(dist) and np.nanmax(series.row_values[is_limit], initial=0) > MAX_COUNT:
        raise InputError(f"the limit of a censored count can be at most {MAX_COUNT:,}")
    try:
        one = torch.ones(dist.batch_shape, dtype=family.dtype)
        if (logs := censored_log_density(dist, one, one)).requires_grad:
            torch.autograd.grad(logs.sum(), list(model.bound_values.values()), allow_unused=True)
    except NotImplementedError:
        raise InputError(
            f"censored values need the emission's distribution function, and {name}'s "
            f"{type(dist).__name__} has none that torch can differentiate. Use Normal, LogNormal, "
            "Laplace, Weibull or counts, or give the distribution a cdf."
        ) from None


def outside_support(family: StateSpaceModel, values: Values) -> NDArray[np.bool_]:
    """Return where `checked_batch` would refuse a value."""
    return _off_support(family, values) | (np.abs(values) > _largest(family))


def _off_support(family: StateSpaceModel, values: Values) -> NDArray[np.bool_]:
    inside = family.observation_support.check(torch.from_numpy(values).nan_to_num(0.0))
    return ~np.isnan(values) & ~inside.numpy()


def _largest(family: StateSpaceModel) -> float:
    return torch.finfo(family.dtype).max ** 0.4


def check_times(
    family: StateSpaceModel, series: SeriesSet, is_new: NDArray[np.bool_] | bool = True
) -> None:
    """Check the series' times. Those that are not new go on from rows that came earlier."""
    _check_gaps(family, series)
    _check_start(family, series, is_new)
    _check_sub_steps(family, series)


def _check_gaps(family: StateSpaceModel, series: SeriesSet) -> None:
    if series.row_times is None:
        return
    if not takes_uneven_times(family):
        raise UnevenTimes.because("the series keep their times as recorded (--data.step).")
    if (tied := series.changes(series.row_times) == 0).any() and not takes_ties(family):
        row, step = series.owners[tied][0], series.steps[tied][0]
        raise InputError(
            f"series {series.ids[row]!r} has the {place_name(series, row, step)} "
            f"twice, and {type(family).__name__}.transition has no density at step.dt = 0. Give "
            "its noise a floor, as in step.dt.clamp(min=0.001), or average the rows."
        )


def _check_start(
    family: StateSpaceModel, series: SeriesSet, is_new: NDArray[np.bool_] | bool
) -> None:
    """A differential equation says nothing of the time before its `start_time`."""
    start = getattr(family, "start_time", None)
    if not isinstance(family, Process) or start is None or series.row_times is None:
        return
    name = f"{type(family).__name__}.start_time = {start:g}"
    if (early := (series.row_times < start) & ~np.isnan(series.row_values).all(1)).any():
        row, step = series.owners[early][0], series.steps[early][0]
        raise InputError(
            f"series {series.ids[row]!r} has a value at {place_name(series, row, step)}, before "
            f"{name}, where the model begins ({int(early.sum()):,} such rows in all). Leave those "
            "rows out, or move them to start_time if the state was the same then."
        )
    if (
        not family.closed_form
        and family.has_density
        and (late := (series.row_times[series.firsts] != start) & is_new).any()
    ):
        raise InputError(
            f"series {series.ids[late.argmax()]!r} begins at "
            f"{place_name(series, late.argmax(), 0)}, but an equation with noise starts at a "
            f"series' first row, and {name}. Give each series a first row at that time; it needs "
            "no value."
        )


def _check_sub_steps(family: StateSpaceModel, series: SeriesSet, most: float = 1e6) -> None:
    if not isinstance(family, Simulator) or (times := series.row_times) is None:
        return
    spans = times[series.lasts] - (
        times[series.firsts] if family.start_time is None else family.start_time
    )
    if (count := spans.max() * family.substeps) > most:
        raise InputError(
            f"{type(family).__name__}.substeps = {family.substeps:g} in each unit of time makes "
            f"{count:,.0f} steps for series {series.ids[spans.argmax()]!r}, and the limit is "
            f"{most:,.0f}. Check the unit of the times (--data.time_unit) and start_time."
        )


def check_covariates(series: SeriesSet) -> None:
    """Refuse to fit a covariate whose effect no data could tell from the others'."""
    if series.covariates is None:
        return
    same = [name for name, levels in series.covariate_levels.items() if len(levels) < 2]
    same += list(np.array(series.covariate_names)[np.ptp(series.covariates, axis=0) == 0])
    if same:
        raise InputError(
            f"the covariate {str(same[0])!r} is the same for every series; take it out of "
            "--data.covariates"
        )
    standard = (series.covariates - series.covariates.mean(0)) / series.covariates.std(0)
    for count, name in enumerate(series.covariate_names, 1):
        if np.linalg.matrix_rank(standard[:, :count], tol=1e-7 * len(series) ** 0.5) < count:
            earlier = series.covariate_names[: count - 1]
            raise InputError(
                f"the covariate {name!r} follows from {listing(earlier)}, so their "
                "effects cannot be told apart; take one out of --data.covariates"
            )
