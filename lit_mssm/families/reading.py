"""Read series as their family needs them: on a grid, or with their times as recorded."""

from collections.abc import Callable
from dataclasses import replace

from lit_mssm.data.recorded import with_recorded_times
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import UnevenTimes
from lit_mssm.families.registry import Family, build_family, find_family
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.process import Process
from lit_mssm.models.timing import takes_uneven_times
from lit_mssm.settings import ModelSettings
from lit_mssm.settings.reading import DOSES, RECORDED, ReadOptions

Reader = Callable[[ReadOptions], SeriesSet]


def read_for(
    settings: ModelSettings, read: Reader, options: ReadOptions, family: Family | None = None
) -> SeriesSet:
    """`read(options)`, with recorded times if the family takes them and no step is given.

    A family that declares nothing can only be asked once it is built, which takes the data. They
    are then read a second time, if it wants them otherwise than they came. One whose class
    sets `prefers_even_steps` gets recorded times only where they are uneven.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> read = lambda options: as_series([[1.0, 2.0]], options=options)
        >>> read_for(ModelSettings("linear"), read, ReadOptions()).times is None
        True
    """
    family = family or settings.family
    kind = find_family(family)
    declared = kind.uneven_times
    if issubclass(kind, Process) and kind.has_jump():
        options = replace(options, accept=[*(options.accept or ()), DOSES])

    def takes_them(series: SeriesSet) -> bool:
        if isinstance(declared, bool):
            return declared
        return takes_uneven_times(build_family(family, settings.options, DataProfile.of(series)))

    as_recorded = replace(options, step=RECORDED) if options.step is None else options
    if getattr(kind, "prefers_even_steps", False):
        return _on_grid_if_even(read, options, as_recorded)
    if declared is True:
        return with_recorded_times(read(as_recorded), options)
    try:
        series = read(options)
    except UnevenTimes:
        if declared is False or options.step is not None:
            raise
        if takes_them(series := read(as_recorded)):
            return series
        raise
    if series.row_times is not None or not takes_them(series):
        return series
    return with_recorded_times(read(as_recorded) if series.grid else series, options)


def _on_grid_if_even(read: Reader, options: ReadOptions, as_recorded: ReadOptions) -> SeriesSet:
    try:
        series = read(options)
    except UnevenTimes:
        return read(as_recorded)
    # A reader names the step that it found only if that is finer than the usual gap.
    divided = options.step is None and series.grid and series.source.step is not None
    return read(as_recorded) if divided else series
