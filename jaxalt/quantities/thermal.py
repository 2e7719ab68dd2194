"""The thermal index, at which a material lasts a given time, and its halving interval."""

import copy
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.engine.optimise.roots import monotone_root
from jaxalt.model.contract import BoundModel, ReadingModel, has_readings, reading_model
from jaxalt.model.parameters import REAL
from jaxalt.options.cures import cure
from jaxalt.quantities.contract import Formula, Quantity, Target, UseSpan, target_of
from jaxalt.quantities.in_service import (
    STRESS_SEARCH_LIMIT,
    SoughtStress,
    StressFor,
    schedule_at,
    sought_stress,
    stress_from,
)
from jaxalt.quantities.life import Quantile
from jaxalt.quantities.wording import Wording
from jaxalt.stress.histories import repeated
from jaxalt.stress.profiles import Stress, as_profile
from jaxalt.support.display import percent
from jaxalt.support.errors import InputError, require_number
from jaxalt.support.names import AT_THE_LIMIT
from jaxalt.support.notices import notice

_MEDIAN = 0.5


def _wear(
    model: ReadingModel,
    free: Float[Array, "parameters"],
    search: SoughtStress,
    time: Float[Array, ""],
    keeps: Float[Array, ""],
    linked: Float[Array, ""],
) -> Float[Array, ""]:
    """The log of the mean reading's change by `time`, over the change that is allowed. NaN `keeps` is the limit."""
    schedule = repeated(schedule_at(search, linked), 2)
    start_and_end = jnp.arange(2) * time
    first, later = model.mean_reading(free, schedule, start_and_end)
    goal = jnp.where(jnp.isnan(keeps), model.limit, jnp.nan_to_num(keeps) * (first + model.baseline) - model.baseline)
    allowed = goal - first
    return jnp.log((later - first) / allowed)


def _linked_index(
    model: ReadingModel,
    free: Float[Array, "parameters"],
    search: SoughtStress,
    time: Float[Array, ""],
    keeps: Float[Array, ""],
) -> Float[Array, ""]:
    return monotone_root(partial(_wear, model, free, search, time, keeps), search.guess, STRESS_SEARCH_LIMIT)


def _protection(
    model: ReadingModel,
    free: Float[Array, "parameters"],
    search: SoughtStress,
    time: Float[Array, ""],
    keeps: Float[Array, ""],
) -> Float[Array, ""]:
    """Positive if more of the stress means less wear."""
    index = _linked_index(model, free, search, time, keeps)
    return -jax.jacfwd(partial(_wear, model, free, search, time, keeps))(index)


class ThermalIndex(Quantity):
    """The value of one stress at which the mean reading keeps a given share of its start for a given time.

    For life times, it is the value at which the median life is that time.

    Args:
        time: How long the reading must last.
        column: The stress to find.
        at: The use values of the other stresses.
        keeps: The share of its start that is kept. With "limit", the mean reading reaches the model's limit at `time`.
        p: For life times, the share that has failed by `time`, if that is not half.
        near: Where the search begins: give a stress of the test.
        name: What to call it in tables.
    """

    p = _MEDIAN
    _label = "thermal_index"

    def __init__(
        self,
        time: float,
        column: str,
        at: Stress | None = None,
        *,
        keeps: float | str = 0.5,
        p: float = _MEDIAN,
        near: float | None = None,
        name: str | None = None,
    ) -> None:
        self.time = require_number("The time", time, above=0)
        self.keeps = keeps
        if keeps != AT_THE_LIMIT:
            self.keeps = require_number(f'The share kept, unless it is "{AT_THE_LIMIT}",', keeps, 0)
        if p != _MEDIAN:
            self.p = Quantile(p).p
        self.column = column
        self.others = as_profile(at)
        self.near = near
        self.name = name or f"{self._label}({self.time:.15g})"

    def _stored_settings(self) -> dict[str, object]:
        settings: dict[str, object] = {
            "time": self.time,
            "keeps": self.keeps,
            "column": self.column,
            "others": self.others,
            "near": self.near,
        }
        if self.p != _MEDIAN:
            settings["p"] = self.p
        return settings

    def _target(self, model: BoundModel) -> Target:
        if has_readings(model):
            return self._of_readings(reading_model(model, "A thermal index"))
        stress_for = StressFor(self.time, self.column, self.others, p=self.p, near=self.near, name=self.name)
        stress_for.mode = self.mode
        stress_for.removed_modes = self.removed_modes
        meaning = f"{self.name} is the {self.column} at which {percent(self.p)} of units have failed by then."
        return target_of(model, stress_for)._replace(meaning=meaning)

    def _of_readings(self, model: ReadingModel) -> Target:
        if model.traits.changes and not model.baseline and self.keeps != AT_THE_LIMIT:
            template = "These readings are changes, which are no share of the start. For the limit, give {keeps}."
            raise InputError(notice("no-share-of-start", template, keeps=cure("keeps", AT_THE_LIMIT)))
        stress_range, search = sought_stress(model, self.column, self.others, self.near)
        if isinstance(self.keeps, str):
            keeps = np.nan
            goal = "the limit"
        else:
            keeps = self.keeps
            goal = f"{percent(self.keeps)} of its start"
        arguments = (search, self.time, keeps)
        return Target(
            name=self.name,
            range=stress_range,
            formula=Formula(_linked_index, arguments),
            safe_side="lower",
            refusal=notice(
                "index-not-reached",
                'At no value of "{column}" does the mean reading come to {goal}. Check {keeps}.',
                column=self.column,
                goal=goal,
                keeps=cure("keeps"),
            ),
            span=UseSpan(profile=self.others, time=self.time),
            mirrored=Formula(_protection, arguments),
            meaning=f"{self.name} is the {self.column} at which the mean reading comes to {goal} by then.",
        )

    def _claim(self, words: Wording) -> str:
        when = f"{words.instant(self.time)} at {self.column} = {words.stress(self.column)}"
        if not words.of_readings:
            return f"{percent(self.p)} of units are expected to fail by {when}"
        kept = "within its limit" if isinstance(self.keeps, str) else f"{percent(self.keeps)} of its start"
        return f"the mean reading keeps {kept} until {when}"


def _rise_between(
    model: BoundModel, free: Float[Array, "parameters"], whole: Formula, half: Formula, lowest: Float[Array, ""]
) -> Float[Array, ""]:
    return stress_from(lowest, half(model, free)) - stress_from(lowest, whole(model, free))


class HalvingInterval(ThermalIndex):
    """The rise in stress above the thermal index that halves the life. It takes the arguments of `ThermalIndex`."""

    _label = "halving_interval"

    def _target(self, model: BoundModel) -> Target:
        halved = copy.copy(self)
        halved.time = self.time / 2
        whole = super()._target(model)
        half = ThermalIndex._target(halved, model)
        return Target(
            name=self.name,
            range=REAL,
            formula=Formula(_rise_between, (whole.formula, half.formula, np.float64(whole.range.lower))),
            refusal=whole.refusal,
            meaning=f"{self.name} is the further rise in {self.column} that halves that time.",
        )

    def _claim(self, words: Wording) -> str:
        return f"a rise of {words.stress(self.column)} in {self.column} halves that time"
