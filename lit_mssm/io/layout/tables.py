"""From a table in any layout to series."""

from dataclasses import replace

from lit_mssm.data.series import SeriesSet
from lit_mssm.io.layout.censored import with_limits
from lit_mssm.io.layout.long import from_long
from lit_mssm.io.layout.nonmem import observations_only
from lit_mssm.io.layout.roles import assign_roles
from lit_mssm.io.layout.stacked import unstacked, with_own_times
from lit_mssm.io.layout.wide import from_columns, from_wide
from lit_mssm.io.numerals import evident_marks
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions


def from_table(table: Table, options: ReadOptions) -> SeriesSet:
    """Reshape the table if need be, give its columns their roles, and read them."""
    table, options = with_own_times(unstacked(table, options), options)
    sheet = assign_roles(table, observations_only(table, options).with_events_as_inputs())
    marks = evident_marks(table, sheet.roles["values"], options.missing)
    sheet.options = replace(sheet.options, missing=[*options.missing, *marks])
    read = {"long": from_long, "wide": from_wide, "columns": from_columns}[sheet.layout]
    return with_limits(sheet, read)
