"""The design of a test, for each way of observing its units."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxalt.model.contract import BoundModel
from jaxalt.model.observations.base import Sampling
from jaxalt.model.observations.choice import observation_of
from jaxalt.simulation.design import Design
from jaxalt.simulation.lives.design import BatchedLifeTest, LifeTest
from jaxalt.simulation.measurements import BatchedReadings, DestructiveReadings, RepeatedReadings

# Each takes the type of model that is sampled in its way.
_DESIGNS: Mapping[Sampling, Callable[[Any], Design[BoundModel]]] = {
    Sampling.LIVES: LifeTest,
    Sampling.LIVES_IN_BATCHES: BatchedLifeTest,
    Sampling.REPEATED_READINGS: RepeatedReadings,
    Sampling.DESTRUCTIVE_READINGS: DestructiveReadings,
    Sampling.READINGS_IN_BATCHES: BatchedReadings,
}


def design_of(model: BoundModel) -> Design[BoundModel]:
    return _DESIGNS[observation_of(model).sampling](model)
