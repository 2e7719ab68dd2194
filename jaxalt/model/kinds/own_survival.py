"""A model from the user's own log survival at constant stress."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.precision import loses_digits
from jaxalt.engine.numerics.special import log_complement, safe_log
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.units import NO_FAILURES, UnitModel, UnitSample, above_zero, once_begun, refuse_ramps
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import CHANCE, REAL, Parameter, Parameters, Range
from jaxalt.stress.histories import Ramps, Schedule, constant_schedule, stress_at_times
from jaxalt.stress.relations import LogLinear, Relations

SurvivalFunction = Callable[[Array, dict[str, Array], dict[str, Array]], Array]
# Default priors' standard deviations, in units of the change that multiplies the cumulative hazard by e.
_REAL_SD, _LINKED_SD = 100.0, 5.0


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
        return Traits("custom", getattr(self.function, "__name__", "log_survival"), always_fails=False)

    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        return refuse_ramps(first, last, "its function gives survival at constant stress only")

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        (schedule, time), values = times, self.parameters.named(free)
        stress = dict(zip(self.stress_names, schedule.first[:, schedule.history, 0], strict=True))
        log_time = jnp.log(above_zero(time, 1.0))

        def log_survival(at: Array) -> Array:
            return jax.vmap(lambda t, own: jnp.reshape(self.function(t, own, values), ()))(jnp.exp(at), stress)

        def log_density() -> Array:
            value, slope = jax.jvp(log_survival, (log_time,), (jnp.ones_like(log_time),))
            return value + or_impossible(safe_log(-slope)) - log_time

        chances = Chances(
            lambda: log_survival(log_time),
            lambda: log_complement(log_survival(log_time)),
            log_density,
            lambda: loses_digits(log_survival, log_time),
        )
        return once_begun(time > 0, chances)

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        return jnp.log(hazard), jnp.log(hazard)

    def scaling(self, sample: UnitSample) -> Scaling:
        """A real parameter is measured by how much it moves the log cumulative hazard at the start."""
        guess, time, is_real = jnp.array(self.first_guess), sample.rows.time, ~self.parameters.is_shape
        held = constant_schedule(stress_at_times(sample.schedule, time))
        slopes = jax.jacfwd(lambda free: safe_log(-self.chances_at(free, held, time).log_survival()))(guess)
        used = jnp.isfinite(slopes) & (sample.rows.units > 0)[:, None]
        sizes = jnp.sqrt((jnp.where(used, slopes, 0.0) ** 2).sum(axis=0) / used.sum(axis=0))
        spreads = jnp.where(is_real, jnp.where(sizes > 0, sizes, 1 / (1 + jnp.abs(guess))), 1.0)
        sd, identity = jnp.where(is_real, _REAL_SD, _LINKED_SD) / spreads, jnp.eye(len(guess))
        return Scaling(identity, identity, spreads, guess, sd, jnp.ones(len(guess), bool))

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        return Start(jnp.array(self.first_guess), jnp.array(self.first_guess), lambda _: jnp.zeros(()))

    def explain(self, run_off: RunOff) -> str:
        if not run_off.data.failures:
            return NO_FAILURES
        return "Try a start nearer the data, fix one of these parameters, or use a posterior with priors."
