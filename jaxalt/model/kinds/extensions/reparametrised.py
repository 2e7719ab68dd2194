"""A model in other parameters, such as a paper's, whose free vector is a linear map of the inner one's."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.algebra import product, times
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import FreeVector, PerRow
from jaxalt.model.parameters import Parameter, Parameters
from jaxalt.model.samples import Sample, Times
from jaxalt.stress.histories import Schedule


@dataclass(frozen=True)
class Reparametrised(Wrapper):
    """`mixing` takes this model's free vector to the inner model's."""

    entries: tuple[Parameter, ...]
    mixing: tuple[tuple[float, ...], ...]

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.entries, self.mixing)

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        intercept_moves_others = any(row[0] for row in self.mixing[1:])
        if intercept_moves_others:
            return traits._replace(level_scales_time=False, level_scales_hazard=False)
        return traits

    def inside(self, free: FreeVector) -> FreeVector:
        return times(jnp.array(self.mixing), jnp.asarray(free))

    def locate(self, schedule: Schedule, time: PerRow) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: FreeVector, times: Times) -> Chances:
        return self.inner.chances(self.inside(free), times)

    def scaling(self, sample: Sample) -> Scaling:
        inner = self.inner.scaling(sample)
        return inner._replace(
            centring=product(inner.centring, np.array(self.mixing)),
            uncentring=product(np.linalg.inv(self.mixing), inner.uncentring),
        )

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        inner = self.inner.start(sample, attempt)
        unmixing = jnp.array(np.linalg.inv(self.mixing))
        return Start(
            free=times(unmixing, inner.free),
            typical=times(unmixing, inner.typical),
            shift=lambda free: inner.shift(self.inside(free)),
            may_tilt=inner.may_tilt,
        )

    def explain(self, run_off: RunOff) -> str:
        """Any of these parameters may stand for a slope."""
        is_slope = [parameter.role == "slope" for parameter in self.entries]
        return self.inner.explain(run_off._replace(ways=np.where(is_slope, 1.0, run_off.ways)))
