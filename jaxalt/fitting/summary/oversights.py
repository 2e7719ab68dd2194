"""Warnings for what the data say and the fitted model leaves out."""

import re

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.fitting.solve.batches import Batch, batch_of
from jaxalt.model.contract import BoundModel, ReadingModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.quantities.held_profiles import held_warning
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import looks_like_a_cycle
from jaxalt.support.errors import listed

_BATCH_NAMES = re.compile(
    r"\b(batch|lot|wafer|heat|melt|spool|reel|board|panel|"
    r"supplier|vendor|manufacturer|run|oven|chamber|date ?code)(e?s)?\b"
)
# Between the words of a name such as "waferLot" or "wafer_lot".
_WORD_BREAKS = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]")
# Batches plainly differ if chance would part them so far in fewer tests than this.
_BATCH_SIGNIFICANCE = 0.005
# Readings that have gone less of the way to the limit say little of the path's form there.
_NEAR_THE_LIMIT = 0.5


def _used_columns(model: BoundModel, conditions: Conditions) -> set[str]:
    """The model's stresses, as the data spell them."""
    return {conditions.find(column) for column in model.columns}


def _changing_columns(conditions: Conditions) -> set[str]:
    changing = set()
    for profile in conditions.profiles.values():
        for column, values in profile.stress.items():
            if (values != values[0]).any():
                changing.add(column)
    return changing


def profile_warnings(model: BoundModel, data: Data) -> list[str]:
    conditions = conditions_of(data)
    if not conditions.profiles or conditions.plan is not None:
        return []
    warnings = []
    unused = sorted(_changing_columns(conditions) - _used_columns(model, conditions))
    if unused:
        warnings.append(
            f"{conditions.profile_source} changes {listed(unused)} during the test, which this model ignores. If that "
            f'wears the units, add --stress "{unused[0]}=RELATION".'
        )
    profiles, history = distinct_stresses(conditions, model.columns)
    last_times = np.zeros(len(profiles))
    np.maximum.at(last_times, history, rows_of(data).time)
    for profile, last_time in zip(profiles, last_times, strict=True):
        if looks_like_a_cycle(profile, last_time):
            warnings.append(held_warning("test", profile))
            break
    return warnings


def _hazards(
    model: BoundModel, batch: Batch, free: Float[Array, "parameters"], time: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    return cumulative_hazard(model, free, batch.schedule, time)


def _reading_residuals(model: ReadingModel, batch: Batch, free: Float[Array, "parameters"]) -> Float[Array, "rows"]:
    return model.reading_residuals(free, batch.sample(model, jnp.int32(0)))


def _mean_readings(
    model: ReadingModel, schedule: Schedule, free: Float[Array, "parameters"], time: Float[Array, "rows"]
) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
    """At the start, and at `time`."""
    return model.mean_reading(free, schedule, 0 * time), model.mean_reading(free, schedule, time)


_compiled_hazards = compiled(_hazards)
_compiled_residuals = compiled(_reading_residuals)
_compiled_means = compiled(_mean_readings)


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _expected_failures(
    model: BoundModel, batch: Batch, free: Float[np.ndarray, "parameters"]
) -> Float[np.ndarray, "rows"]:
    """The cumulative hazard that each row's units ran up."""
    rows = batch.subset(0).rows

    def hazard_by(time: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
        return np.asarray(_compiled_hazards(model, batch, free, time))

    hazard = hazard_by(rows.time)
    while_watched = hazard if rows.entry is None else hazard - hazard_by(rows.entry)
    expected = rows.units * while_watched
    if rows.between is not None:
        # A failure between inspections came, on average, this much hazard before the later one.
        width = hazard - hazard_by(rows.lower)
        early = np.nan_to_num(width - 1 + width / np.expm1(width))
        expected -= rows.between * early
    return np.where(rows.units > 0, expected, 0.0)


def _p_value_of_lives(
    batches: Int[np.ndarray, "rows"], failures: Float[np.ndarray, "rows"], expected: Float[np.ndarray, "rows"]
) -> float:
    """A likelihood-ratio test of a hazard ratio for each batch, with all else as fitted."""
    from scipy.special import chdtrc, kl_div

    batch_failures = np.bincount(batches, failures)
    batch_expected = np.bincount(batches, expected)
    rescaled = batch_expected * batch_failures.sum() / batch_expected.sum()
    deviance = 2 * kl_div(batch_failures, rescaled).sum()
    return float(chdtrc(len(batch_failures) - 1, deviance))


def _p_value_of_readings(
    batches: Int[np.ndarray, "rows"], counts: Float[np.ndarray, "rows"], residuals: Float[np.ndarray, "rows"]
) -> float:
    """One-way analysis of variance."""
    from scipy.special import fdtrc

    sizes = np.bincount(batches, counts)
    means = np.bincount(batches, counts * residuals) / sizes
    grand_mean = np.average(residuals, weights=counts)
    freedom_between = len(sizes) - 1
    freedom_within = sizes.sum() - len(sizes)
    between = sizes @ (means - grand_mean) ** 2 / freedom_between
    within = counts @ (residuals - means[batches]) ** 2 / freedom_within
    return float(fdtrc(freedom_between, freedom_within, between / within))


def _possible_batches(model: BoundModel, data: Data) -> dict[str, Int[np.ndarray, "rows"]]:
    """The unused columns that are named like batches, with each row's batch by number."""
    conditions = conditions_of(data)
    used = _used_columns(model, conditions)
    candidates = {}
    for name, values in conditions.columns.items():
        words = _WORD_BREAKS.sub(" ", name).casefold()
        if name in used or not _BATCH_NAMES.search(words):
            continue
        _, codes = np.unique(values, return_inverse=True)
        # There must be several batches, of about two units or more.
        if 0 < codes.max() < data.units / 2:
            candidates[name] = codes
    return candidates


@np.errstate(invalid="ignore", divide="ignore")
def _batch_warnings(model: BoundModel, free: Float[np.ndarray, "parameters"], data: Data) -> list[str]:
    if model.traits.batches is not None:
        return []
    candidates = _possible_batches(model, data)
    if not candidates:
        return []
    batch = batch_of(model, data)
    counts = np.asarray(rows_of(data).failures)
    row_count = conditions_of(data).size
    if isinstance(model, ReadingModel):
        residuals = np.asarray(_compiled_residuals(model, batch, free))[:row_count]
        p_values = {name: _p_value_of_readings(codes, counts, residuals) for name, codes in candidates.items()}
    else:
        expected = _expected_failures(model, batch, free)[:row_count]
        p_values = {name: _p_value_of_lives(codes, counts, expected) for name, codes in candidates.items()}
    return [
        f'The values of "{name}" differ by more than chance (p = {p_value:.1g}), but the fit pools them, so its bounds '
        f'are too narrow for a new one. Add --random "{name}", or for a life of each, --stress "{name}=categorical".'
        for name, p_value in p_values.items()
        if p_value < _BATCH_SIGNIFICANCE
    ]


def _far_from_limit(model: ReadingModel, free: Float[np.ndarray, "parameters"], data: Data) -> list[str]:
    """By the fitted path, since the furthest readings are mostly noise."""
    batch = batch_of(model, data)
    start, reached = map(np.asarray, _compiled_means(model, batch.schedule, free, batch.rows.time[0]))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.max((reached - start) / (model.limit - start))
    if not share < _NEAR_THE_LIMIT:
        return []
    return [
        f"The mean path went only {max(share, 0):.0%} of the way to the limit, so life rests on its form far beyond "
        "the readings. Compare other paths and transforms."
    ]


@host
def oversights(model: BoundModel, free: Float[np.ndarray, "parameters"], data: Data) -> list[str]:
    """For a fit at the parameters `free`."""
    warnings = _batch_warnings(model, free, data)
    if isinstance(model, ReadingModel):
        warnings += _far_from_limit(model, free, data)
    return warnings
