"""Which kind of observation a model has."""

from jaxalt.model.contract import BoundModel, ReadingModel, reading_model
from jaxalt.model.observations.base import Observation
from jaxalt.model.observations.lives import Lives
from jaxalt.model.observations.readings import Readings
from jaxalt.support.errors import InputError


def observation_of(model: BoundModel) -> Observation[BoundModel]:
    if isinstance(model, ReadingModel):
        return Readings(model)
    return Lives(model)


def readings_of(model: BoundModel, user: str) -> Readings:
    """For a `user` that works on readings alone."""
    return Readings(reading_model(model, user))


def lives_of(model: BoundModel, refusal: InputError) -> Lives:
    """For whatever works on lives alone."""
    observation = observation_of(model)
    if not isinstance(observation, Lives):
        raise refusal
    return observation
