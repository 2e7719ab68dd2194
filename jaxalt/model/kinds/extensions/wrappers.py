"""A model made from another. Whatever a wrapper does not override goes to the model inside."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Rows
from jaxalt.model.contract import RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.units import UnitModel, UnitSample
from jaxalt.model.parameters import Parameter, Parameters
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Relations


@dataclass(frozen=True)
class Wrapper(UnitModel):
    inner: UnitModel

    @property
    def parameters(self) -> Parameters:
        return self.inner.parameters

    @property
    def stresses(self) -> Relations:
        return self.inner.stresses

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def inside(self, free: Array) -> Array:
        """The inner model's parameters. A wrapper's own come after them."""
        return free[: len(self.inner.parameters)]

    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        return self.inner.ramps(first, last)

    def scaling(self, sample: UnitSample) -> Scaling:
        return self.inner.scaling(self.inner.prepare(sample.rows, sample.schedule))._replace(log_likelihood=None)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        return self.inner.start(self.inner.prepare(sample.rows, sample.schedule), attempt)

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return self.inner.life_at(self.inside(free), schedule, hazard)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        return self.inner.mean_life(self.inside(free), schedule)

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        return self.inner.log_scale(self.inside(free), schedule, span)

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        return self.inner.on_paper(self.inside(free), hazard)

    def explain(self, run_off: RunOff) -> str:
        return self.inner.explain(run_off)


class OneMore(Wrapper):
    """A wrapper with one parameter of its own, for which the search tries each of `guesses`."""

    guesses: ClassVar[tuple[float, ...]]

    @abstractmethod
    def own(self) -> Parameter: ...

    @abstractmethod
    def explain_own(self, way: float, run_off: RunOff) -> str: ...

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters((*self.inner.parameters, self.own()))

    @property
    def index(self) -> int:
        return len(self.inner.parameters)

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        return traits._replace(starts=traits.starts * len(self.guesses), one_peak=False, level_scales_time=False)

    def guess(self, attempt: Array | int) -> Array:
        return jnp.array(self.guesses)[attempt % len(self.guesses)]

    def start_from(self, rows: Rows, schedule: Schedule, attempt: Array | int, own: Array) -> Start:
        """The inner model's start on these data, with `own` after it."""
        inner = self.inner.start(self.inner.prepare(rows, schedule), attempt // len(self.guesses))
        free, typical = jnp.append(inner.free, own), jnp.append(inner.typical, own)
        return Start(free, typical, lambda at: inner.shift(self.inside(at)), inner.may_tilt)

    def scaling_with(self, sample: UnitSample, mean: Array | float, sd: float, ceiling: Array | None = None) -> Scaling:
        inner = super().scaling(sample)
        return Scaling(
            jnp.pad(inner.centring, (0, 1)).at[-1, -1].set(1.0),
            jnp.pad(inner.uncentring, (0, 1)).at[-1, -1].set(1.0),
            jnp.append(inner.spreads, 1.0),
            jnp.append(inner.prior_mean, mean),
            jnp.append(inner.prior_sd, sd),
            jnp.append(inner.varied, True),
            inner.offset,
            {**inner.ceilings, **({} if ceiling is None else {self.index: ceiling})},
        )

    def explain(self, run_off: RunOff) -> str:
        way, others = run_off.ways[self.index], run_off.ways[1 : self.index]
        if way and run_off.data.failures and (run_off.rising or not others.any()):
            return self.explain_own(way, run_off)
        return self.inner.explain(run_off)
