"""How a table is read."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxalt.options.declaring import Named, Section, Several, Switch, Text, option
from jaxalt.support.names import DATE_ORDERS

_READING = Section.READING


@dataclass(frozen=True, kw_only=True)
class DataSpec:
    """Each option is an argument of `read`."""

    source: str = option(Text(), "The file of data.", _READING, "DATA", required=True, flag="source")
    profiles: str | None = option(Text(), "The table of stress profiles.", _READING, "FILE")
    column: Mapping[str, str] = option(
        Named(),
        "The column for a role: time, status, time_lower, time_upper, entry, count, removed or group. In a table of "
        "counts: units, failures or survivors. For dates: service_date or failure_date. For readings: value or unit. "
        "The name none says that no column has the role.",
        _READING,
        "ROLE=NAME",
        argument="columns",
    )
    layout: str | None = option(
        Text(),
        "For a table that is not a row for each unit: readout, lots, wide=COLUMN or nevada. For readings: by-unit or "
        "by-time.",
        _READING,
        "NAME",
    )
    failed: tuple[str, ...] = option(Several(Text()), "A status value that means failed.", _READING, "VALUE")
    censored: tuple[str, ...] = option(Several(Text()), "A status value that means still running.", _READING, "VALUE")
    all_failed: bool = option(Switch(), "There is no status column, and every unit failed.", _READING)
    where: tuple[str, ...] = option(
        Several(Text()), 'Keep only such rows, as in "voltage<300".', _READING, "CONDITION", quoted=True
    )
    as_of: str | None = option(Text(), "For a table of dates: the date up to which it is complete.", _READING, "DATE")
    time_unit: str | None = option(
        Text(),
        "The unit of times that name none, which a log with timestamps needs. Also that of the time between dates, "
        "which is otherwise days.",
        _READING,
        "UNIT",
    )
    date_order: str | None = option(Text(DATE_ORDERS), "Day or month first, where dates leave doubt.", _READING)
    decimal: str | None = option(Text((".", ",")), "The decimal mark, where the file leaves doubt.", _READING)
    sheet: str | None = option(Text(), "The workbook's sheet with the data.", _READING, "NAME")
    profiles_sheet: str | None = option(Text(), "The sheet with the profiles.", _READING, "NAME")
