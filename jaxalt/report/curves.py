"""The numbers behind the plots, alike for a fit and a posterior."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from jax import Array

from jaxalt.bayes.posteriors import Posterior, sampled_in
from jaxalt.bayes.sampling import values_of
from jaxalt.bayes.summaries import equal_tails, pooled_and_sorted, sorted_quantile
from jaxalt.dataset.levels import MOST_LEVELS, distinct_stresses, names_of
from jaxalt.dataset.rows import conditions_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.fitting.fits import Fit, estimation_of, found_estimation
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import IN_THE_END, cumulative_hazard, time_at
from jaxalt.model.parameters import POSITIVE
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.life import Quantity, active_modes, target_of
from jaxalt.report.canvas import literal
from jaxalt.stress.histories import Schedule, repeated
from jaxalt.stress.profiles import Profile, Stress
from jaxalt.support.errors import InputError, NoEstimateError

Result = Fit | Posterior
BAND_POINTS = 25


def model_of(result: Result) -> BoundModel:
    return estimation_of(result).model if isinstance(result, Fit) else sampled_in(result).model


def centre(result: Result) -> np.ndarray:
    """The free vector at which curves are drawn: the estimate, or the posterior mean."""
    if not isinstance(result, Fit | Posterior):
        raise InputError(f"Expected a Fit or a Posterior to plot, not {type(result).__name__}.")
    if not result.has_estimate:
        raise NoEstimateError(result.message)
    return (
        estimation_of(result).solution.free[0]
        if isinstance(result, Fit)
        else sampled_in(result).free.mean(axis=(0, 1, 2))
    )


@host
def band(
    result: Result, quantities: Sequence[Quantity], method: str, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The estimates, their lower and upper ends, and the band's name."""
    request, targets = Request(method, level), [target_of(model_of(result), each) for each in quantities]
    if isinstance(result, Fit):
        request = Request("wald", level) if method == "profile" and model_of(result).traits.estimator else request
        ends = intervals(found_estimation(result), targets, [request], Resampling())[0]
        return ends.estimate[0], ends.lower[0], ends.upper[0], f"{request}s"
    ordered = pooled_and_sorted(values_of(model_of(result), targets, sampled_in(result).free[:, :, :2000]))[0]
    return sorted_quantile(ordered, 0.5), *equal_tails(ordered, level), f"{request}s".replace(method, "credible")


def _paper(model: BoundModel, free: Array, hazard: Array) -> Array:
    return model.on_paper(free, hazard)[0]


def _times(model: BoundModel, free: Array, schedule: Schedule, hazard: Array, active: Array) -> Array:
    return time_at(model.with_modes(active), free, repeated(schedule, len(hazard)), hazard)


def _hazards(model: BoundModel, free: Array, schedule: Schedule, time: Array) -> Array:
    return cumulative_hazard(model, free, repeated(schedule, len(time)), time)


_compiled_paper, _compiled_times, _compiled_hazards = compiled(_paper), compiled(_times), compiled(_hazards)


def _padded(values: np.ndarray) -> np.ndarray:
    return np.resize(values if len(values) else [1.0], 1 << max(len(values) - 1, 255).bit_length())


def paper(result: Result, shares: np.ndarray) -> np.ndarray:
    """Each share failed, on the vertical scale of the distribution's own paper."""
    return np.asarray(_compiled_paper(model_of(result), centre(result), _padded(-np.log1p(-shares))))[: len(shares)]


def times_at(result: Result, stress: Stress | None, shares: np.ndarray, mode: str | None = None) -> np.ndarray:
    """When each share has failed under this stress, of one `mode` alone or of any. Infinite if it never has."""
    active = active_modes(model_of(result), mode)
    schedule, hazard = use_schedule(model_of(result), stress), _padded(-np.log1p(-shares))
    return np.asarray(_compiled_times(model_of(result), centre(result), schedule, hazard, active))[: len(shares)]


def _mode_shares(model: BoundModel, free: Array, schedule: Schedule, time: Array) -> Array:
    return model.mode_shares(free, repeated(schedule, len(time)), time)


_compiled_mode_shares = compiled(_mode_shares)


def mode_shares_at(result: Result, stress: Stress | None, times: np.ndarray) -> np.ndarray:
    """(modes, times): each mode's share of the hazard."""
    schedule = use_schedule(model_of(result), stress)
    return np.exp(_compiled_mode_shares(model_of(result), centre(result), schedule, _padded(times)))[:, : len(times)]


def share_by(result: Result, stress: Stress | None, time: float) -> float:
    schedule = use_schedule(model_of(result), stress)
    return float(
        -np.expm1(-np.asarray(_compiled_hazards(model_of(result), centre(result), schedule, np.full(1, time)))[0])
    )


def share_that_fails(result: Result, stress: Stress | None) -> float:
    """In the end."""
    return (
        1.0
        if model_of(result).traits.always_fails
        else float(np.nan_to_num(share_by(result, stress, IN_THE_END), nan=1))
    )


def life_axis(result: Result) -> Literal["log", "linear"]:
    return "log" if model_of(result).traits.time_range == POSITIVE else "linear"


def stress_groups(result: Result) -> list[tuple[str, Profile, np.ndarray]]:
    """Each stress's name, profile and rows. Empty if there are too many to tell apart."""
    profiles, history = distinct_stresses(conditions_of(result.data), model_of(result).columns)
    if len(profiles) > MOST_LEVELS:
        return []
    names = names_of(conditions_of(result.data), profiles, history)
    return [
        (literal(name), profile, history == index)
        for index, (name, profile) in enumerate(zip(names, profiles, strict=True))
    ]
