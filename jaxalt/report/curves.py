"""The numbers behind the plots, alike for a fit and a posterior."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.bayes.diagnostics import pooled_and_sorted
from jaxalt.bayes.posteriors import Posterior, sampled_in
from jaxalt.bayes.sampling import values_of
from jaxalt.bayes.summaries import equal_tails, sorted_quantile
from jaxalt.dataset.levels import MOST_LEVELS, distinct_stresses, names_of
from jaxalt.dataset.rows import conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.fits import Fit, estimation_of, found_estimation
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.model.causes import active_modes
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import IN_THE_END, cumulative_hazard, time_at
from jaxalt.model.parameters import POSITIVE
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.report.canvas import literal
from jaxalt.stress.histories import Schedule, repeated
from jaxalt.stress.profiles import Profile, Stress, describe_stress
from jaxalt.support.errors import InputError, NoEstimateError

Result = Fit | Posterior
# Each point of a band costs an interval, and this many make a smooth curve.
BAND_POINTS = 25
# Of each chain. More would not change a band visibly.
_MOST_DRAWS = 2000
# Arrays are padded to a power of two, and to at least this, so that most curves share a compiled program.
_LEAST_PADDED_SIZE = 256


class Band(NamedTuple):
    """Estimates with their pointwise bounds, and the legend's name for those."""

    middle: Float[np.ndarray, "points"]
    lower: Float[np.ndarray, "points"]
    upper: Float[np.ndarray, "points"]
    name: str


class StressGroup(NamedTuple):
    """The rows that were tested under one stress. `name` is ready for a legend."""

    name: str
    profile: Profile
    rows: Bool[np.ndarray, "rows"]


def model_of(result: Result) -> BoundModel:
    if isinstance(result, Fit):
        return estimation_of(result).model
    return sampled_in(result).model


def require_estimate(result: Result) -> None:
    if not isinstance(result, Fit | Posterior):
        raise InputError(f"Expected a Fit or a Posterior to plot, not {type(result).__name__}.")
    if not result.has_estimate:
        raise NoEstimateError(result.message)


def centre(result: Result) -> Float[np.ndarray, "parameters"]:
    """The unconstrained parameters at which curves are drawn: the estimate, or the posterior mean."""
    require_estimate(result)
    if isinstance(result, Fit):
        return estimation_of(result).solution.free[0]
    return sampled_in(result).free.mean(axis=(0, 1, 2))


@host
def band(result: Result, quantities: Sequence[Quantity], method: str, level: float) -> Band:
    request = Request(method=method, level=level)
    model = model_of(result)
    targets = [target_of(model, quantity) for quantity in quantities]
    if isinstance(result, Fit):
        request = Request(method=estimation_of(result).estimator.allowed_method(method), level=level)
        (ends,) = intervals(found_estimation(result), targets, [request], Resampling())
        return Band(middle=ends.estimate[0], lower=ends.lower[0], upper=ends.upper[0], name=f"{request}s")
    draws = sampled_in(result).free[:, :, :_MOST_DRAWS]
    ordered = pooled_and_sorted(values_of(model, targets, draws))[0]
    lower, upper = equal_tails(ordered, level)
    name = f"{request}s".replace(method, "credible")
    return Band(middle=sorted_quantile(ordered, 0.5), lower=lower, upper=upper, name=name)


def _paper(
    model: BoundModel, free: Float[Array, "parameters"], hazard: Float[Array, "points"]
) -> Float[Array, "points"]:
    return model.on_paper(free, hazard)[0]


def _times(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    hazard: Float[Array, "points"],
    active: Array,
) -> Float[Array, "points"]:
    return time_at(model.with_modes(active), free, repeated(schedule, len(hazard)), hazard)


def _hazards(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "points"]
) -> Float[Array, "points"]:
    return cumulative_hazard(model, free, repeated(schedule, len(time)), time)


def _mode_shares(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "points"]
) -> Float[Array, "modes points"]:
    return model.mode_shares(free, repeated(schedule, len(time)), time)


_compiled_paper = compiled(_paper)
_compiled_times = compiled(_times)
_compiled_hazards = compiled(_hazards)
_compiled_mode_shares = compiled(_mode_shares)


def _padded(values: Float[np.ndarray, "points"]) -> Float[np.ndarray, "padded"]:
    size = 1 << (max(len(values), _LEAST_PADDED_SIZE) - 1).bit_length()
    if not len(values):
        return np.ones(size)
    return np.resize(values, size)


def paper(result: Result, shares: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
    """Each share failed, on the vertical scale of the distribution's probability paper."""
    hazard = _padded(-np.log1p(-shares))
    heights = _compiled_paper(model_of(result), centre(result), hazard)
    return np.asarray(heights)[: len(shares)]


def times_at(
    result: Result, stress: Stress | None, shares: Float[np.ndarray, "points"], mode: str | None = None
) -> Float[np.ndarray, "points"]:
    """When each share has failed under this stress, of one `mode` alone or of any. Infinite if it never has."""
    model = model_of(result)
    active = active_modes(model, mode)
    schedule = use_schedule(model, stress)
    hazard = _padded(-np.log1p(-shares))
    times = _compiled_times(model, centre(result), schedule, hazard, active)
    return np.asarray(times)[: len(shares)]


def mode_shares_at(
    result: Result, stress: Stress | None, times: Float[np.ndarray, "points"]
) -> Float[np.ndarray, "modes points"]:
    """Each mode's share of the hazard."""
    model = model_of(result)
    schedule = use_schedule(model, stress)
    log_shares = _compiled_mode_shares(model, centre(result), schedule, _padded(times))
    return np.exp(log_shares)[:, : len(times)]


def share_by(result: Result, stress: Stress | None, time: float) -> float:
    """The share that has failed by this time."""
    model = model_of(result)
    schedule = use_schedule(model, stress)
    (hazard,) = np.asarray(_compiled_hazards(model, centre(result), schedule, np.full(1, time)))
    return float(-np.expm1(-hazard))


def share_that_fails(result: Result, stress: Stress | None) -> float:
    """In the end."""
    if model_of(result).traits.always_fails:
        return 1.0
    return float(np.nan_to_num(share_by(result, stress, IN_THE_END), nan=1))


def stress_words(result: Result, stress: Stress | None) -> str:
    return describe_stress(stress, model_of(result).stress_units)


def life_axis(result: Result) -> Literal["log", "linear"]:
    return "log" if model_of(result).traits.time_range == POSITIVE else "linear"


def stress_groups(result: Result) -> list[StressGroup]:
    """One for each stress. Empty if there are too many to tell apart."""
    conditions = conditions_of(result.data)
    profiles, history = distinct_stresses(conditions, model_of(result).columns)
    if len(profiles) > MOST_LEVELS:
        return []
    names = names_of(conditions, profiles, history, model_of(result).stress_units)
    return [
        StressGroup(name=literal(name), profile=profile, rows=history == index)
        for index, (name, profile) in enumerate(zip(names, profiles, strict=True))
    ]
