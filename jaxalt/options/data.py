"""How a table is read."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxalt.options.declaring import File, Named, Section, Several, Switch, Text, option
from jaxalt.support.names import DATE_ORDERS, LAYOUTS

_READING = Section.READING


@dataclass(frozen=True, kw_only=True)
class DataSpec:
    """Each option is an argument of `read`."""

    source: str = option(File(), "The file of data.", _READING, "DATA", label="File", required=True, flag="source")
    profiles: str | None = option(File(), "The table of stress profiles.", _READING, "FILE", label="Stress profiles")
    column: Mapping[str, str] = option(
        Named(),
        "The column for a role: time, status, time_lower, time_upper, entry, count, removed or group. In a table of "
        "counts: units, failures or survivors. For dates: service_date or failure_date. For readings: value or unit. "
        "The name none says that no column has the role.",
        _READING,
        "ROLE=NAME",
        label="Column roles",
        argument="columns",
    )
    layout: str | None = option(
        Text(usual=LAYOUTS),
        "For a table that is not a row for each unit: readout, lots, wide=COLUMN or nevada. For readings: by-unit or "
        "by-time.",
        _READING,
        "NAME",
    )
    failed: tuple[str, ...] = option(
        Several(Text()), "A status value that means failed.", _READING, "VALUE", label="Means failed"
    )
    censored: tuple[str, ...] = option(
        Several(Text()), "A status value that means still running.", _READING, "VALUE", label="Means still running"
    )
    all_failed: bool = option(
        Switch(), "There is no status column, and every unit failed.", _READING, label="Every unit failed"
    )
    where: tuple[str, ...] = option(
        Several(Text()),
        'Keep only such rows, as in "voltage<300".',
        _READING,
        "CONDITION",
        label="Keep only rows where",
        quoted=True,
    )
    as_of: str | None = option(
        Text(), "For a table of dates: the date up to which it is complete.", _READING, "DATE", label="Complete up to"
    )
    time_unit: str | None = option(
        Text(),
        "The unit of times that name none, which a log with timestamps needs. Also that of the time between dates, "
        "which is otherwise days.",
        _READING,
        "UNIT",
    )
    date_order: str | None = option(Text(DATE_ORDERS), "Day or month first, where dates leave doubt.", _READING)
    decimal: str | None = option(
        Text((".", ",")), "The decimal mark, where the file leaves doubt.", _READING, label="Decimal mark"
    )
    sheet: str | None = option(Text(), "The workbook's sheet with the data.", _READING, "NAME")
    profiles_sheet: str | None = option(
        Text(), "The sheet with the profiles.", _READING, "NAME", label="Sheet of profiles"
    )
