"""Questions about units in service: the failures to come, a next unit's life, and the stress for a wanted life."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.roots import monotone_root
from jaxalt.engine.special import safe_log
from jaxalt.model.contract import BoundModel
from jaxalt.model.histories import Schedule, constant_schedule
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.model.parameters import Range
from jaxalt.model.profiles import Profile, Stress, as_profile
from jaxalt.model.quantities import Formula, Quantile, Quantity, Target
from jaxalt.model.relations import Categorical, lowest_stress
from jaxalt.model.rows import Data, conditions_of, rows_of
from jaxalt.model.schedules import rows_schedule, use_schedule
from jaxalt.support.errors import InputError, require_number, unknown


class NextLife(Quantile):
    """The life of one more unit. Its estimate is the median, and `predict` gives an interval for the life itself."""

    def __init__(self, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        super().__init__(0.5, at, age=age, name=name or "next_life")


def _log_odds_of_failing(
    model: BoundModel, free: Array, schedule: Schedule, ages: Array, units: Array, horizon: Array
) -> Array:
    now, then = (cumulative_hazard(model, free, schedule, time) for time in (ages, ages + horizon))
    added = jnp.where(units > 0, then - now, 0.0)
    return safe_log((units * -jnp.expm1(-added)).sum()) - safe_log((units * jnp.exp(-added)).sum())


class FailuresWithin(Quantity):
    """How many of the units still running in `data` are expected to fail in their next `horizon`, each at its own
    stress. `predict` gives an interval for the number itself."""

    def __init__(self, horizon: float, data: Data, *, name: str | None = None) -> None:
        self.horizon = require_number("The forecast's horizon", horizon, above=0)
        if not isinstance(data, Data) or data.replicates is not None:
            raise InputError("A forecast needs one data set, whose survivors are the units in service.")
        if not rows_of(data).survived.any():
            raise InputError(f"{conditions_of(data).source}: has no unit still running, so there is none to forecast.")
        self.name, self._data = name or f"failures_within({self.horizon:.15g})", data

    def _target(self, model: BoundModel) -> Target:
        if model.traits.batches:
            raise InputError(
                "The survivors' own batches are partly known, and predictions are for a new one. Forecast with "
                f'--stress "{model.traits.batches}=categorical" in place of --random.'
            )
        rows, schedule = rows_of(self._data), rows_schedule(model, conditions_of(self._data))
        running = np.flatnonzero(rows.survived)
        # A few sizes, so that another fleet seldom needs another program.
        padded = np.resize(running, 1 << max(len(running) - 1, 31).bit_length())
        units = np.where(np.arange(len(padded)) < len(running), rows.survived[padded], 0.0)
        history = schedule.history[padded]
        own = constant_schedule(schedule.first[:, history, 0]) if schedule.held else schedule._replace(history=history)
        formula = Formula(_log_odds_of_failing, (own, rows.time[padded].astype(float), units, np.float64(self.horizon)))
        return Target(self.name, Range(0.0, float(units.sum())), formula, safe_side="upper")


def schedule_at(schedule: Schedule, moving: Array, lowest: Array, linked: Array) -> Schedule:
    """With one stress, whose rows `moving` marks, held at a linked value: log(stress - lowest), if it has a lowest."""
    bounded = lowest > -jnp.inf
    stress = jnp.where(bounded, jnp.where(bounded, lowest, 0.0) + jnp.exp(jnp.where(bounded, linked, 0.0)), linked)
    first, last = (jnp.where(moving[:, None, None], stress, each) for each in (schedule.first, schedule.last))
    return schedule._replace(first=first, last=last)


def sought_stress(
    model: BoundModel, column: str, others: Profile, near: float | None
) -> tuple[Range, tuple[Schedule, np.ndarray, float, float]]:
    """A stress's range, and what a search for it needs: the arguments of `schedule_at`, with a first guess."""
    if column not in model.columns:
        raise unknown("stress", column, model.columns)
    own = [each for each in model.stresses if each.column == column]
    if any(isinstance(each, Categorical) for each in own):
        raise InputError(f'"{column}" is categorical, so it has no value to find. Give it a use value.')
    scale = Range(max(map(lowest_stress, own)))
    near = max(scale.lower + 300, 1.0) if near is None else require_number("near", near, scale.lower)
    schedule = use_schedule(model, Profile(others.time, others.stress | {column: near}))
    return scale, (
        schedule,
        np.array([each.column == column for each in model.stresses]),
        scale.lower,
        scale.link(near, np),
    )


def _linked_stress(
    model: BoundModel, free: Array, search: tuple[Schedule, Array, Array, Array], linked_life: Array, hazard: Array
) -> Array:
    def shortfall(linked: Array) -> Array:
        return linked_life - model.life_at(free, schedule_at(*search[:3], linked), hazard[None])[0]

    return monotone_root(shortfall, search[3], 1e12)


class StressFor(Quantity):
    """The constant value of the stress `column` at which a share `p` has failed by `life`. The other stresses are as
    in `at`. Where a relation turns round, `near` picks the branch: give a stress of the test."""

    def __init__(
        self,
        life: float,
        column: str,
        at: Stress | None = None,
        *,
        p: float = 0.1,
        near: float | None = None,
        name: str | None = None,
    ) -> None:
        self.life, self.p = require_number("The wanted life", life, above=0), Quantile(p).p
        self.column, self.near = column, None if near is None else require_number("near", near)
        self.name, self.others = name or f"stress_for({self.life:.15g})", as_profile(at)
        if column in self.others.stress:
            raise InputError(f'"{column}" is the stress to find, and has a use value too. Leave that out.')

    def _target(self, model: BoundModel) -> Target:
        scale, search = sought_stress(model, self.column, self.others, self.near)
        refusal = (
            f'In this model no value of "{self.column}" gives quantile({self.p:g}) a life of {self.life:g}. Check the '
            "life and its unit."
        )
        formula = Formula(_linked_stress, (search, model.traits.time_range.link(self.life, np), -math.log1p(-self.p)))
        return Target(self.name, scale, formula, safe_side="lower", refusal=refusal)
