"""Quantities that only a model of degradation has."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, Rows, conditions_of
from jaxalt.engine.optimise.roots import monotone_root
from jaxalt.model.contract import BoundModel, ReadingModel, reading_model
from jaxalt.model.labels import rows_for
from jaxalt.model.parameters import POSITIVE, REAL
from jaxalt.model.schedules import rows_schedule, use_schedule
from jaxalt.quantities.in_service import SoughtStress, schedule_at, sought_stress
from jaxalt.quantities.life import Formula, Quantile, Quantity, Target, UseSpan
from jaxalt.stress.histories import Room, Schedule, repeated
from jaxalt.stress.profiles import Stress, as_profile
from jaxalt.stress.relations import level_name
from jaxalt.support.display import percent
from jaxalt.support.errors import InputError, require_number, unknown
from jaxalt.support.names import AT_THE_LIMIT


def _mean_reading(model: ReadingModel, free: Array, schedule: Schedule, time: Array) -> Array:
    return model.mean_reading(free, schedule, time[None])[0]


class MeanReading(Quantity):
    """The mean path at `time`, for a typical unit. Under a transform it is the mean on that scale, taken back."""

    def __init__(self, time: float, at: Stress | None = None, *, name: str | None = None) -> None:
        self.time, self.at = require_number("The time", time, above=-1e-300), as_profile(at)
        self.name = name or f"mean_reading({self.time:.15g})"

    def _stored_settings(self) -> dict[str, object]:
        return {"time": self.time, "at": self.at}

    def _target(self, model: BoundModel) -> Target:
        schedule = use_schedule(reading_model(model, "A mean reading"), self.at)
        return Target(
            self.name, REAL, Formula(_mean_reading, (schedule, np.float64(self.time))), span=UseSpan(self.at, self.time)
        )


def _wear(model: ReadingModel, free: Array, search: SoughtStress, time: Array, keeps: Array, linked: Array) -> Array:
    """The log of the mean reading's change by `time`, over the change that is allowed. NaN `keeps` is the limit."""
    first, later = model.mean_reading(free, repeated(schedule_at(search, linked), 2), jnp.arange(2) * time)
    allowed = jnp.where(jnp.isnan(keeps), model.limit, jnp.nan_to_num(keeps) * first) - first
    return jnp.log((later - first) / allowed)


def _linked_index(model: ReadingModel, free: Array, search: SoughtStress, time: Array, keeps: Array) -> Array:
    return monotone_root(partial(_wear, model, free, search, time, keeps), search.guess, 1e12)


def _protection(model: ReadingModel, free: Array, search: SoughtStress, time: Array, keeps: Array) -> Array:
    """Positive if more of the stress means less wear."""
    index = _linked_index(model, free, search, time, keeps)
    return -jax.jacfwd(partial(_wear, model, free, search, time, keeps))(index)


class ThermalIndex(Quantity):
    """The value of the stress `column` at which the mean reading `keeps` that share of its start for `time`. With
    `keeps="limit"`, the mean reading reaches the model's limit at that time. The other
    stresses are as in `at`, and the search begins `near` a stress of the test."""

    def __init__(
        self,
        time: float,
        column: str,
        at: Stress | None = None,
        *,
        keeps: float | str = 0.5,
        near: float | None = None,
        name: str | None = None,
    ) -> None:
        self.time, self.keeps = require_number("The time", time, above=0), keeps
        if keeps != AT_THE_LIMIT:
            self.keeps = require_number(f'The share kept, unless it is "{AT_THE_LIMIT}",', keeps, 0)
        self.column, self.others, self.near = column, as_profile(at), near
        self.name = name or f"thermal_index({self.time:.15g})"

    def _stored_settings(self) -> dict[str, object]:
        return {"time": self.time, "keeps": self.keeps, "column": self.column, "others": self.others, "near": self.near}

    def _target(self, model: BoundModel) -> Target:
        scale, search = sought_stress(reading_model(model, "A thermal index"), self.column, self.others, self.near)
        if isinstance(self.keeps, str):
            keeps, goal = np.nan, "the limit"
        else:
            keeps, goal = self.keeps, f"{percent(self.keeps)} of its start"
        arguments = (search, self.time, keeps)
        return Target(
            self.name,
            scale,
            Formula(_linked_index, arguments),
            safe_side="lower",
            refusal=f'At no value of "{self.column}" does the mean reading come to {goal}. Check --keeps.',
            span=UseSpan(self.others, self.time),
            mirrored=Formula(_protection, arguments),
            meaning=f"{self.name} is the {self.column} at which the mean reading comes to {goal} by then.",
        )


def _remaining(model: ReadingModel, free: Array, rows: Rows, schedule: Schedule, hazard: Array) -> Array:
    return model.remaining_life(free, model.prepare(rows, schedule), hazard)


class RemainingLife(Quantity):
    """For one measured `unit` of `data`, at its own stress: the time after its last reading by which it has the chance
    `p` of reaching the limit."""

    def __init__(self, unit: object, data: Data, *, p: float = 0.1, name: str | None = None) -> None:
        self.unit, self.p, self._data = level_name(unit), Quantile(p).p, data
        self.name = name or f"remaining_life({self.unit}, {self.p:g})"

    def _stored_settings(self) -> dict[str, object]:
        return {"unit": self.unit, "p": self.p}

    def _target(self, model: BoundModel) -> Target:
        conditions = conditions_of(self._data)
        if not reading_model(model, "A unit's remaining life").traits.measured_again:
            raise InputError("A unit's remaining life needs units that are measured again. Use --vary or --process.")
        rows, units = rows_for(model, self._data), [level_name(each) for each in conditions.columns["unit"]]
        if self.unit not in units:
            raise unknown("unit", self.unit, dict.fromkeys(units))
        own = np.flatnonzero(np.array(units) == self.unit)
        own = own[np.argsort(rows.time[own])]
        past = own[reading_model(model, "A unit's remaining life").past_limit(self._data)[own]]
        # A process fails when it first crosses. A path's readings have noise, so its last one decides.
        if len(past) and (model.traits.increments or past[-1] == own[-1]):
            raise InputError(
                f"{conditions.place(int(past[0]))}: unit {self.unit} passed the limit with the reading "
                f"{rows.value[past[0]]:g} at time {rows.time[past[0]]:g}, so it has no life left. Ask for another unit."
            )
        rows = Rows(*(leaf if leaf is None else np.asarray(leaf, float)[own] for leaf in rows))
        rows = rows._replace(batch=0 * rows.batch, before=None if rows.before is None else np.arange(len(own)) - 1.0)
        schedule = rows_schedule(model, conditions)
        schedule = schedule._replace(history=schedule.history[own], room=Room(1))
        formula = Formula(_remaining, (rows, schedule, -math.log1p(-self.p)))
        refusal = f"Unit {self.unit} has passed the limit already, so it has no life left."
        return Target(self.name, POSITIVE, formula, True, "lower", refusal)
