"""The contract of a kind of observation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data, Rows
from jaxalt.model.contract import BoundModel
from jaxalt.stress.histories import Schedule

ModelType = TypeVar("ModelType", bound=BoundModel, covariant=True)


class Sampling(Enum):
    """The ways in which a test observes its units. Each has a design in `simulation/designs.py`."""

    LIVES = auto()
    LIVES_IN_BATCHES = auto()
    REPEATED_READINGS = auto()
    DESTRUCTIVE_READINGS = auto()
    READINGS_IN_BATCHES = auto()


class Fitted(NamedTuple):
    """One data set at one set of parameters. `rows` and `schedule` are the data as the model takes them, padded."""

    data: Data
    rows: Rows
    schedule: Schedule
    free: Float[np.ndarray, "parameters"]


@dataclass(frozen=True)
class Observation(ABC, Generic[ModelType]):
    """What the rows of a model's data hold, and all that follows from it. `observation_of` gives a model's own."""

    model: ModelType

    noun: ClassVar[str]
    """What one observation is called where they are counted."""
    telling_stresses: ClassVar[str]
    """Words for the stresses that tell of the relation. They follow "the stresses"."""
    plots: ClassVar[tuple[str, ...]]
    """The report's plots, in order, by their names in `report/drawings.py`."""

    @property
    @abstractmethod
    def sampling(self) -> Sampling: ...

    @abstractmethod
    def require_own(self, data: Data) -> None:
        """Refuses data of another kind."""

    @abstractmethod
    def refuse_impossible(self, data: Data) -> None:
        """Refuses a user's table that the model cannot have given."""

    @abstractmethod
    def linked(self, rows: Rows) -> Rows:
        """The rows, each with the one that it follows on from, if the model needs that."""

    @abstractmethod
    def warnings(self, data: Data, fixed: Mapping[str, float]) -> list[str]:
        """Where the data or a fixed value are taken in a way that was probably not meant."""

    def fit_warnings(self, fitted: Fitted) -> list[str]:
        """Where the fit rests on more than the data show."""
        return []

    @abstractmethod
    def residual_columns(self, fitted: Fitted) -> dict[str, Float[np.ndarray, "lines"]]:
        """The residuals by name, with a value for each line of `Data.to_frame`."""

    @abstractmethod
    def batch_p_value(self, fitted: Fitted, batches: Int[np.ndarray, "rows"]) -> float:
        """Of a test that these batches, which the model pools, do not differ."""
