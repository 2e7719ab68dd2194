"""What a quantity needs to put its estimate into words."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from jaxalt.support.display import show


class Dimension(Enum):
    """What a quantity's value measures, which decides its unit in sentences, tables and plots."""

    TIME = auto()
    RATE = auto()
    SHARE = auto()
    OTHER = auto()


class Wording(NamedTuple):
    value: str
    """The estimate, with its unit."""
    time_unit: str
    """Empty if the data do not say."""
    stress_units: Mapping[str, str]
    of_readings: bool

    def stress(self, column: str) -> str:
        """The estimate, where it is a value of that stress."""
        return f"{self.value} {self.stress_units.get(column, '')}".rstrip()

    @property
    def clock(self) -> str:
        """Goes before a time, since without a unit a bare number would not read as one."""
        return "" if self.time_unit else "time "

    def duration(self, time: float) -> str:
        return f"{show(time)} {self.time_unit}".rstrip()

    def instant(self, time: float) -> str:
        return self.clock + self.duration(time)
