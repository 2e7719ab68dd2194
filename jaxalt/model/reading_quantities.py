"""Quantities that only a model of degradation has."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.roots import monotone_root
from jaxalt.model.contract import BoundModel, ReadingModel, reading_model
from jaxalt.model.histories import Room, Schedule, repeated
from jaxalt.model.labels import rows_for
from jaxalt.model.parameters import POSITIVE, REAL
from jaxalt.model.profiles import Stress, as_profile
from jaxalt.model.quantities import Formula, Quantile, Quantity, Target
from jaxalt.model.relations import level_name
from jaxalt.model.rows import Data, Rows, conditions_of
from jaxalt.model.schedules import rows_schedule, use_schedule
from jaxalt.model.service import schedule_at, sought_stress
from jaxalt.support.errors import InputError, require_number, unknown


def _mean_reading(model: ReadingModel, free: Array, schedule: Schedule, time: Array) -> Array:
    return model.mean_reading(free, schedule, time[None])[0]


class MeanReading(Quantity):
    """The mean path at `time`, for a typical unit. Under a transform it is the mean on that scale, taken back."""

    def __init__(self, time: float, at: Stress | None = None, *, name: str | None = None) -> None:
        self.time, self.at = require_number("The time", time, above=-1e-300), as_profile(at)
        self.name = name or f"mean_reading({self.time:.15g})"

    def _target(self, model: BoundModel) -> Target:
        schedule = use_schedule(reading_model(model, "A mean reading"), self.at)
        return Target(self.name, REAL, Formula(_mean_reading, (schedule, np.float64(self.time))))


def _linked_index(
    model: ReadingModel, free: Array, search: tuple[Schedule, Array, Array, Array], time: Array, keeps: Array
) -> Array:
    def excess(linked: Array) -> Array:
        first, later = model.mean_reading(free, repeated(schedule_at(*search[:3], linked), 2), jnp.arange(2) * time)
        return jnp.log((later / first - 1) / (keeps - 1))

    return monotone_root(excess, search[3], 1e12)


class ThermalIndex(Quantity):
    """The value of the stress `column` at which the mean reading `keeps` that share of its start for `time`. The other
    stresses are as in `at`, and the search begins `near` a stress of the test."""

    def __init__(
        self,
        time: float,
        column: str,
        at: Stress | None = None,
        *,
        keeps: float = 0.5,
        near: float | None = None,
        name: str | None = None,
    ) -> None:
        self.time, self.keeps = require_number("The time", time, above=0), require_number("The share kept", keeps, 0)
        self.column, self.others, self.near = column, as_profile(at), near
        self.name = name or f"thermal_index({self.time:.15g})"

    def _target(self, model: BoundModel) -> Target:
        scale, search = sought_stress(reading_model(model, "A thermal index"), self.column, self.others, self.near)
        refusal = (
            f'At no value of "{self.column}" does the mean reading come to {self.keeps:g} of its start. Check --keeps.'
        )
        return Target(
            self.name, scale, Formula(_linked_index, (search, self.time, self.keeps)), False, "lower", refusal
        )


def _remaining(model: ReadingModel, free: Array, rows: Rows, schedule: Schedule, hazard: Array) -> Array:
    return model.remaining_life(free, model.prepare(rows, schedule), hazard)


class RemainingLife(Quantity):
    """For one measured `unit` of `data`, at its own stress: the time after its last reading by which it has the chance
    `p` of reaching the limit."""

    def __init__(self, unit: object, data: Data, *, p: float = 0.1, name: str | None = None) -> None:
        self.unit, self.p, self._data = level_name(unit), Quantile(p).p, data
        self.name = name or f"remaining_life({self.unit}, {self.p:g})"

    def _target(self, model: BoundModel) -> Target:
        conditions = conditions_of(self._data)
        if not reading_model(model, "A unit's remaining life").traits.measured_again:
            raise InputError("A unit's remaining life needs units that are measured again. Use --vary or --process.")
        rows, units = rows_for(model, self._data), [level_name(each) for each in conditions.columns["unit"]]
        if self.unit not in units:
            raise unknown("unit", self.unit, dict.fromkeys(units))
        own = np.flatnonzero(np.array(units) == self.unit)
        own = own[np.argsort(rows.time[own])]
        rows = Rows(*(leaf if leaf is None else np.asarray(leaf, float)[own] for leaf in rows))
        rows = rows._replace(batch=0 * rows.batch, before=None if rows.before is None else np.arange(len(own)) - 1.0)
        schedule = rows_schedule(model, conditions)
        schedule = schedule._replace(history=schedule.history[own], room=Room(1))
        formula = Formula(_remaining, (rows, schedule, -math.log1p(-self.p)))
        refusal = f"Unit {self.unit} has passed the limit already, so it has no life left."
        return Target(self.name, POSITIVE, formula, True, "lower", refusal)
