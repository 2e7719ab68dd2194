"""Questions about units in service: the failures to come, a next unit's life, and the stress for a wanted life."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.numerics.special import safe_log
from jaxalt.engine.optimise.roots import monotone_root
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.model.parameters import Range
from jaxalt.model.schedules import rows_schedule, use_schedule
from jaxalt.quantities.life import Formula, Quantile, Quantity, Target, UseSpan, held_warning
from jaxalt.stress.histories import Schedule, constant_schedule
from jaxalt.stress.profiles import Profile, Stress, as_profile, looks_like_a_cycle, with_stress
from jaxalt.stress.relations import Categorical, lowest_stress
from jaxalt.support.display import counted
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


def _in_service(model: BoundModel, data: Data, horizon: float) -> tuple[np.ndarray, str]:
    """How many of each row's survivors are still running, and a warning if that is in doubt."""
    rows, conditions = rows_of(data), conditions_of(data)
    profiles, test = distinct_stresses(conditions, model.columns)
    cautions = [
        held_warning("test", profile)
        for code, profile in enumerate(profiles)
        if looks_like_a_cycle(profile, rows.time[test == code].max() + horizon)
    ]
    if conditions.plan is not None:
        test = np.unique(conditions.groups, return_inverse=True)[1]  # type: ignore[call-overload]
    ends = np.zeros(test.max() + 1)
    np.maximum.at(ends, test, np.where(rows.units > 0, rows.time, 0.0))
    left_early = rows.survived * (rows.time < ends[test])
    if conditions.withdrawn is not None:
        left_early = np.minimum(left_early, conditions.withdrawn)
    elif conditions.plan is None:
        # In the field, units have different ages and all run on.
        if left_early.any():
            cautions.append(
                f"The forecast counts {counted(int(left_early.sum()), 'survivor')} last seen before others of the same "
                'stress were. If any of them were taken off test, give those the status "withdrawn".'
            )
        left_early = np.zeros_like(left_early)
    if not (rows.survived > left_early).any():
        raise InputError(f"{conditions.source}: every survivor was withdrawn, so there is none to forecast.")
    return rows.survived - left_early, " ".join(cautions[-1:])


class FailuresWithin(Quantity):
    """How many of the units still running in `data` are expected to fail in their next `horizon`, each at its own
    stress. Units that were withdrawn before their test ended do not count. `predict` gives
    an interval for the number itself."""

    def __init__(self, horizon: float, data: Data, *, name: str | None = None) -> None:
        self.horizon = require_number("The forecast's horizon", horizon, above=0)
        if not isinstance(data, Data) or data.replicates is not None:
            raise InputError("A forecast needs one data set, whose survivors are the units in service.")
        if not rows_of(data).survived.any():
            raise InputError(f"{conditions_of(data).source}: has no unit still running, so there is none to forecast.")
        self.name, self._data = name or f"failures_within({self.horizon:.15g})", data

    def _stored_settings(self) -> dict[str, object]:
        return {"horizon": self.horizon}

    def _target(self, model: BoundModel) -> Target:
        if model.traits.batches:
            raise InputError(
                "The survivors' own batches are partly known, and predictions are for a new one. Forecast with "
                f'--stress "{model.traits.batches}=categorical" in place of --random.'
            )
        rows, schedule = rows_of(self._data), rows_schedule(model, conditions_of(self._data))
        in_service, caution = _in_service(model, self._data, self.horizon)
        running = np.flatnonzero(in_service)
        # A few sizes, so that another fleet seldom needs another program.
        padded = np.resize(running, 1 << max(len(running) - 1, 31).bit_length())
        units = np.where(np.arange(len(padded)) < len(running), in_service[padded], 0.0)
        history = schedule.history[padded]
        own = constant_schedule(schedule.first[:, history, 0]) if schedule.held else schedule._replace(history=history)
        formula = Formula(_log_odds_of_failing, (own, rows.time[padded].astype(float), units, np.float64(self.horizon)))
        return Target(self.name, Range(0.0, float(units.sum())), formula, safe_side="upper", caution=caution)


class SoughtStress(NamedTuple):
    """A search for the stress whose rows of the `schedule` are `moving`. The `guess` is on its linked scale, which is
    log(stress - lowest) if it has a `lowest` value."""

    schedule: Schedule
    moving: Numbers
    lowest: Numbers
    guess: Numbers


def schedule_at(search: SoughtStress, linked: Array) -> Schedule:
    """With the sought stress held at a linked value."""
    schedule, moving, lowest, _ = search
    bounded = lowest > -jnp.inf
    stress = jnp.where(bounded, jnp.where(bounded, lowest, 0.0) + jnp.exp(jnp.where(bounded, linked, 0.0)), linked)
    first, last = (jnp.where(moving[:, None, None], stress, each) for each in (schedule.first, schedule.last))
    return schedule._replace(first=first, last=last)


def sought_stress(model: BoundModel, column: str, others: Profile, near: float | None) -> tuple[Range, SoughtStress]:
    """A stress's range, and what a search for it needs."""
    if column not in model.columns:
        raise unknown("stress", column, model.columns)
    own = [each for each in model.stresses if each.column == column]
    if any(isinstance(each, Categorical) for each in own):
        raise InputError(f'"{column}" is categorical, so it has no value to find. Give it a use value.')
    scale = Range(max(map(lowest_stress, own)))
    near = max(scale.lower + 300, 1.0) if near is None else require_number("near", near, scale.lower)
    schedule = use_schedule(model, with_stress(others, others.stress | {column: near}))
    moving = np.array([each.column == column for each in model.stresses])
    return scale, SoughtStress(schedule, moving, scale.lower, scale.link(near, np))


def _linked_life(model: BoundModel, free: Array, search: SoughtStress, hazard: Array, linked: Array) -> Array:
    return model.life_at(free, schedule_at(search, linked), hazard[None])[0]


def _linked_stress(model: BoundModel, free: Array, search: SoughtStress, wanted: Array, hazard: Array) -> Array:
    return monotone_root(lambda linked: wanted - _linked_life(model, free, search, hazard, linked), search.guess, 1e12)


def _lengthening(model: BoundModel, free: Array, search: SoughtStress, wanted: Array, hazard: Array) -> Array:
    """Positive if more of the stress gives a longer life, as more of a thickness does."""
    stress = _linked_stress(model, free, search, wanted, hazard)
    return jax.jacfwd(partial(_linked_life, model, free, search, hazard))(stress)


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

    def _stored_settings(self) -> dict[str, object]:
        return {"life": self.life, "p": self.p, "column": self.column, "near": self.near, "others": self.others}

    def _target(self, model: BoundModel) -> Target:
        scale, search = sought_stress(model, self.column, self.others, self.near)
        refusal = (
            f'In this model no value of "{self.column}" gives quantile({self.p:g}) a life of {self.life:g}. Check the '
            "life and its unit."
        )
        arguments = (search, model.traits.time_range.link(self.life, np), -math.log1p(-self.p))
        return Target(
            self.name,
            scale,
            Formula(_linked_stress, arguments),
            safe_side="lower",
            refusal=refusal,
            span=UseSpan(self.others, self.life),
            mirrored=Formula(_lengthening, arguments),
        )
