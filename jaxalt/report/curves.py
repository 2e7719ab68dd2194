"""The numbers behind the plots, alike for a fit and a posterior."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.bayes.posteriors import Posterior
from jaxalt.bayes.sampling import values_of
from jaxalt.bayes.summaries import equal_tails, pooled_and_sorted, sorted_quantile
from jaxalt.engine.compiler import compiled, host
from jaxalt.fitting.fits import Fit
from jaxalt.fitting.intervals import Request, Resampling, intervals
from jaxalt.model.exposure import Schedule, log_time_at
from jaxalt.model.model import Model
from jaxalt.model.profiles import Stress
from jaxalt.model.quantities import Quantity, target_of
from jaxalt.model.schedules import use_schedule
from jaxalt.support.errors import InputError, NoEstimateError

Result = Fit | Posterior
BAND_POINTS = 25


def centre(result: Result) -> np.ndarray:
    """The free vector at which curves are drawn: the estimate, or the posterior mean."""
    if not isinstance(result, Fit | Posterior):
        raise InputError(f"Expected a Fit or a Posterior to plot, not {type(result).__name__}.")
    if not result.has_estimate:
        raise NoEstimateError(result.message)
    return result._estimation.solution.free[0] if isinstance(result, Fit) else result._draws.free.mean(axis=(0, 1, 2))


@host
def band(
    result: Result, quantities: Sequence[Quantity], method: str, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The estimates, their lower and upper ends, and the band's name."""
    request, targets = Request(method, level), [target_of(result.model, each) for each in quantities]
    if isinstance(result, Fit):
        ends = intervals(result._found, targets, [request], Resampling())[0]
        return ends.estimate[0], ends.lower[0], ends.upper[0], f"{request}s"
    ordered = pooled_and_sorted(values_of(result.model, targets, result._draws.free[:, :, :2000]))[0]
    return sorted_quantile(ordered, 0.5), *equal_tails(ordered, level), f"{request}s".replace(method, "credible")


def _paper(model: Model, free: Array, hazard: Array) -> Array:
    return model.life.log_exposure_at(hazard, *model._split(free)[1])


def _log_times(model: Model, free: Array, schedule: Schedule, z: Array) -> Array:
    return log_time_at(
        model.relations, model._split(free)[0], schedule._replace(history=jnp.zeros(len(z), jnp.int32)), z
    )


_compiled_paper, _compiled_log_times = compiled(_paper), compiled(_log_times)


def _padded(values: np.ndarray) -> np.ndarray:
    return np.resize(values if len(values) else [1.0], 1 << max(len(values) - 1, 255).bit_length())


def paper(result: Result, shares: np.ndarray) -> np.ndarray:
    """The log exposure by which each share has failed: the vertical scale of the distribution's own paper."""
    return np.asarray(_compiled_paper(result.model, centre(result), _padded(-np.log1p(-shares))))[: len(shares)]


def times_at(result: Result, stress: Stress | None, z: np.ndarray) -> np.ndarray:
    """When a unit under this stress reaches each log exposure."""
    schedule = use_schedule(result.model.relations, stress)
    with np.errstate(over="ignore"):
        return np.exp(np.asarray(_compiled_log_times(result.model, centre(result), schedule, _padded(z)))[: len(z)])
