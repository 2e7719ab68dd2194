"""A model made from another. Whatever a wrapper does not override goes to the model inside."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.model.contract import RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.units import FreeVector, PerRow, SegmentStresses, UnitModel
from jaxalt.model.parameters import Parameter, Parameters
from jaxalt.model.samples import Sample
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

    def inside(self, free: FreeVector) -> FreeVector:
        """The inner model's parameters. Any that a wrapper adds come after them."""
        return free[: len(self.inner.parameters)]

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        return self.inner.ramps(first, last)

    def scaling(self, sample: Sample) -> Scaling:
        inner_sample = self.inner.prepare(sample.rows, sample.schedule)
        return self.inner.scaling(inner_sample)._replace(log_likelihood=None)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        return self.inner.start(self.inner.prepare(sample.rows, sample.schedule), attempt)

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        return self.inner.life_at(self.inside(free), schedule, hazard)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        return self.inner.mean_life(self.inside(free), schedule)

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        return self.inner.log_scale(self.inside(free), schedule, span)

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        return self.inner.on_paper(self.inside(free), hazard)

    def explain(self, run_off: RunOff) -> str:
        return self.inner.explain(run_off)


class OneMore(Wrapper):
    """A wrapper that adds one parameter, for which the search tries each of `guesses`."""

    guesses: ClassVar[tuple[float, ...]]

    @abstractmethod
    def added_parameter(self) -> Parameter: ...

    @abstractmethod
    def explain_added(self, sign: float, run_off: RunOff) -> str:
        """Why the added parameter diverges upwards, if `sign` is 1, or else downwards."""

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters((*self.inner.parameters, self.added_parameter()))

    @property
    def index(self) -> int:
        """Of the added parameter."""
        return len(self.inner.parameters)

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        return traits._replace(starts=traits.starts * len(self.guesses), one_peak=False, level_scales_time=False)

    def guess(self, attempt: Array | int) -> Float[Array, ""]:
        return jnp.array(self.guesses)[attempt % len(self.guesses)]

    def start_from(self, rows: Rows, schedule: Schedule, attempt: Array | int, added: Float[Array, ""]) -> Start:
        """The inner model's start on these data, followed by the `added` parameter."""
        inner = self.inner.start(self.inner.prepare(rows, schedule), attempt // len(self.guesses))
        return Start(
            free=jnp.append(inner.free, added),
            typical=jnp.append(inner.typical, added),
            shift=lambda free: inner.shift(self.inside(free)),
            may_tilt=inner.may_tilt,
        )

    def scaling_with(
        self, sample: Sample, prior_mean: Array | float, prior_sd: float, ceiling: Float[Array, ""] | None = None
    ) -> Scaling:
        """The inner model's scaling, followed by the added parameter's."""
        inner = super().scaling(sample)
        ceilings = dict(inner.ceilings)
        if ceiling is not None:
            ceilings[self.index] = ceiling
        return Scaling(
            centring=jnp.pad(inner.centring, (0, 1)).at[-1, -1].set(1.0),
            uncentring=jnp.pad(inner.uncentring, (0, 1)).at[-1, -1].set(1.0),
            spreads=jnp.append(inner.spreads, 1.0),
            prior_mean=jnp.append(inner.prior_mean, prior_mean),
            prior_sd=jnp.append(inner.prior_sd, prior_sd),
            varied=jnp.append(inner.varied, True),
            offset=inner.offset,
            ceilings=ceilings,
        )

    def explain(self, run_off: RunOff) -> str:
        sign = run_off.ways[self.index]
        # The intercept moves with any other parameter, so it does not count.
        others_diverge = run_off.ways[1 : self.index].any()
        if sign and run_off.data.failures and (run_off.rising or not others_diverge):
            return self.explain_added(sign, run_off)
        return self.inner.explain(run_off)
