"""A model in other parameters, such as a paper's, whose free vector is a linear map of the inner one's."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.algebra import product, times
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import Times, UnitSample
from jaxalt.model.parameters import Parameter, Parameters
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
        alone = not any(row[0] for row in self.mixing[1:])
        traits = self.inner.traits
        return traits if alone else traits._replace(level_scales_time=False, level_scales_hazard=False)

    def inside(self, free: Array) -> Array:
        return times(jnp.array(self.mixing), jnp.asarray(free))

    def locate(self, schedule: Schedule, time: Array) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: Array, times: Times) -> Chances:
        return self.inner.chances(self.inside(free), times)

    def scaling(self, sample: UnitSample) -> Scaling:
        inner = self.inner.scaling(sample)
        centring = product(inner.centring, np.array(self.mixing))
        return inner._replace(centring=centring, uncentring=product(np.linalg.inv(self.mixing), inner.uncentring))

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        inner, back = self.inner.start(sample, attempt), jnp.array(np.linalg.inv(self.mixing))
        free, typical = times(back, inner.free), times(back, inner.typical)
        return Start(free, typical, lambda at: inner.shift(self.inside(at)), inner.may_tilt)

    def explain(self, run_off: RunOff) -> str:
        """Any of these parameters may stand for a slope."""
        is_slope = [each.role == "slope" for each in self.entries]
        return self.inner.explain(run_off._replace(ways=np.where(is_slope, 1.0, run_off.ways)))
