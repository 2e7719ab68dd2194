"""A model from the user's own log survival at constant stress."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.numerics.precision import loses_digits
from jaxalt.engine.numerics.special import log_complement, safe_log
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.units import (
    NO_FAILURES,
    FreeVector,
    PerRow,
    SegmentStresses,
    UnitModel,
    above_zero,
    no_shift,
    once_begun,
    refuse_ramps,
)
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import CHANCE, REAL, Parameter, Parameters, Range
from jaxalt.model.samples import Sample
from jaxalt.stress.histories import Ramps, Schedule, constant_schedule, stress_at_times
from jaxalt.stress.relations import LogLinear, Relations

SurvivalFunction = Callable[[Array, dict[str, Array], dict[str, Array]], Array]
# Default priors' standard deviations, in units of the change that multiplies the cumulative hazard by e.
_REAL_SD = 100.0
_LINKED_SD = 5.0


@dataclass(frozen=True)
class OwnSurvival(UnitModel):
    """The function reads the names, so they are part of this model's structure."""

    function: SurvivalFunction
    names: tuple[str, ...]
    ranges: tuple[Range, ...]
    first_guess: tuple[float, ...]
    stress_names: tuple[str, ...]

    @cached_property
    def parameters(self) -> Parameters:
        def parameter(name: str, scale: Range) -> Parameter:
            if scale == CHANCE:
                return Parameter(name, scale, rise="rises to 1")
            return Parameter(name, scale, "slope" if scale == REAL else "shape")

        return Parameters(tuple(map(parameter, self.names, self.ranges)))

    @property
    def stresses(self) -> Relations:
        return tuple(map(LogLinear, self.stress_names))

    @property
    def traits(self) -> Traits:
        function_name = getattr(self.function, "__name__", "log_survival")
        return Traits(life="custom", own_function=function_name, always_fails=False)

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        return refuse_ramps(first, last, "its function gives survival at constant stress only")

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        values = self.parameters.named(free)
        stress = dict(zip(self.stress_names, schedule.first[:, schedule.history, 0], strict=True))
        log_time = jnp.log(above_zero(time, 1.0))

        def for_row(row_time: Float[Array, ""], row_stress: dict[str, Array]) -> Float[Array, ""]:
            return jnp.reshape(self.function(row_time, row_stress, values), ())

        def log_survival(log_time: PerRow) -> PerRow:
            return jax.vmap(for_row)(jnp.exp(log_time), stress)

        def log_density() -> PerRow:
            value, slope = jax.jvp(log_survival, (log_time,), (jnp.ones_like(log_time),))
            return value + or_impossible(safe_log(-slope)) - log_time

        chances = Chances(
            log_survival=lambda: log_survival(log_time),
            log_cdf=lambda: log_complement(log_survival(log_time)),
            log_density=log_density,
            unreliable=lambda: loses_digits(log_survival, log_time),
        )
        return once_begun(time > 0, chances)

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        return jnp.log(hazard), jnp.log(hazard)

    def _sensitivities(self, guess: FreeVector, sample: Sample) -> Float[Array, "parameters"]:
        """The root mean square, over the rows, of each parameter's effect on the log cumulative hazard."""
        time = sample.rows.time
        held = constant_schedule(stress_at_times(sample.schedule, time))

        def log_hazard(free: FreeVector) -> PerRow:
            return safe_log(-self.chances_at(free, held, time).log_survival())

        slopes = jax.jacfwd(log_hazard)(guess)
        used = jnp.isfinite(slopes) & (sample.rows.units > 0)[:, None]
        return jnp.sqrt((jnp.where(used, slopes, 0.0) ** 2).sum(axis=0) / used.sum(axis=0))

    def scaling(self, sample: Sample) -> Scaling:
        """A real parameter is measured by how much it moves the log cumulative hazard at the start."""
        guess = jnp.array(self.first_guess)
        is_real = ~self.parameters.is_shape
        sensitivities = self._sensitivities(guess, sample)
        real_spreads = jnp.where(sensitivities > 0, sensitivities, 1 / (1 + jnp.abs(guess)))
        spreads = jnp.where(is_real, real_spreads, 1.0)
        identity = jnp.eye(len(guess))
        return Scaling(
            centring=identity,
            uncentring=identity,
            spreads=spreads,
            prior_mean=guess,
            prior_sd=jnp.where(is_real, _REAL_SD, _LINKED_SD) / spreads,
            varied=jnp.ones(len(guess), bool),
        )

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        return Start(free=jnp.array(self.first_guess), typical=jnp.array(self.first_guess), shift=no_shift)

    def explain(self, run_off: RunOff) -> str:
        if not run_off.data.failures:
            return NO_FAILURES
        return "Try a start nearer the data, fix one of these parameters, or use a posterior with priors."
