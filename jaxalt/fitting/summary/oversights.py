"""Warnings for what the data say and the fitted model leaves out."""

import re

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.fitting.solve.batches import Batch, batch_of
from jaxalt.model.contract import BoundModel, ReadingModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.quantities.life import held_warning
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import looks_like_a_cycle
from jaxalt.support.errors import listed

_BATCH_NAMES = re.compile(
    r"\b(batch|lot|wafer|heat|melt|spool|reel|board|panel|"
    r"supplier|vendor|manufacturer|run|oven|chamber|date ?code)(e?s)?\b"
)
# Batches plainly differ if chance would part them so far in fewer tests than this.
_PLAIN = 0.005
# Readings that have gone less of the way to the limit say little of the path's form there.
_NEAR_THE_LIMIT = 0.5


def profile_warnings(model: BoundModel, data: Data) -> list[str]:
    conditions = conditions_of(data)
    if not conditions.profiles or conditions.plan is not None:
        return []
    warnings = []
    used = {conditions.find(column) for column in model.columns}
    changing = {
        name
        for each in conditions.profiles.values()
        for name, values in each.stress.items()
        if (values != values[0]).any()
    }
    if unused := sorted(changing - used):
        warnings.append(
            f"{conditions.profile_source} changes {listed(unused)} during the test, which this model ignores. If that "
            f'wears the units, add --stress "{unused[0]}=RELATION".'
        )
    profiles, history = distinct_stresses(conditions, model.columns)
    ends = np.zeros(len(profiles))
    np.maximum.at(ends, history, rows_of(data).time)
    outrun = [profile for profile, end in zip(profiles, ends, strict=True) if looks_like_a_cycle(profile, end)]
    return warnings + [held_warning("test", profile) for profile in outrun[:1]]


def _hazards(model: BoundModel, batch: Batch, free: Array, time: Array) -> Array:
    return cumulative_hazard(model, free, batch.schedule, time)


def _reading_residuals(model: ReadingModel, batch: Batch, free: Array) -> Array:
    return model.reading_residuals(free, batch.sample(model, jnp.int32(0)))


def _mean_readings(model: ReadingModel, schedule: Schedule, free: Array, time: Array) -> tuple[Array, Array]:
    return model.mean_reading(free, schedule, 0 * time), model.mean_reading(free, schedule, time)


_compiled_hazards = compiled(_hazards)
_compiled_residuals = compiled(_reading_residuals)
_compiled_means = compiled(_mean_readings)


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _expected_failures(model: BoundModel, batch: Batch, free: np.ndarray) -> np.ndarray:
    """The cumulative hazard that each row's units ran up."""
    rows = batch.subset(0).rows

    def by(time: np.ndarray) -> np.ndarray:
        return np.asarray(_compiled_hazards(model, batch, free, time))

    hazard = by(rows.time)
    expected = rows.units * (hazard if rows.entry is None else hazard - by(rows.entry))
    if rows.between is not None:
        # A failure between inspections came, on average, this much hazard before the later one.
        width = hazard - by(rows.lower)
        early = np.nan_to_num(width - 1 + width / np.expm1(width))
        expected -= rows.between * early
    return np.where(rows.units > 0, expected, 0.0)


def _p_value_of_lives(batches: np.ndarray, failures: np.ndarray, expected: np.ndarray) -> float:
    """A likelihood-ratio test of a hazard ratio for each batch, with all else as fitted."""
    from scipy.special import chdtrc, kl_div

    seen, due = np.bincount(batches, failures), np.bincount(batches, expected)
    return float(chdtrc(len(seen) - 1, 2 * kl_div(seen, due * seen.sum() / due.sum()).sum()))


def _p_value_of_readings(batches: np.ndarray, counts: np.ndarray, residuals: np.ndarray) -> float:
    """One-way analysis of variance."""
    from scipy.special import fdtrc

    sizes = np.bincount(batches, counts)
    means = np.bincount(batches, counts * residuals) / sizes
    between = sizes @ (means - np.average(residuals, weights=counts)) ** 2 / (len(sizes) - 1)
    within = counts @ (residuals - means[batches]) ** 2 / (sizes.sum() - len(sizes))
    return float(fdtrc(len(sizes) - 1, sizes.sum() - len(sizes), between / within))


@np.errstate(invalid="ignore", divide="ignore")
def _batch_warnings(model: BoundModel, free: np.ndarray, data: Data) -> list[str]:
    conditions, rows = conditions_of(data), rows_of(data)
    if model.traits.batches is not None:
        return []
    used = {conditions.find(column) for column in model.columns}
    candidates = {
        name: np.unique(values, return_inverse=True)[1]
        for name, values in conditions.columns.items()
        if name not in used and _BATCH_NAMES.search(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]", " ", name).casefold())
    }
    candidates = {name: codes for name, codes in candidates.items() if 0 < codes.max() < data.units / 2}
    if not candidates:
        return []
    batch = batch_of(model, data)
    counts = np.asarray(rows.failures)
    if isinstance(model, ReadingModel):
        residuals = np.asarray(_compiled_residuals(model, batch, free))[: conditions.size]
        p_values = {name: _p_value_of_readings(codes, counts, residuals) for name, codes in candidates.items()}
    else:
        expected = _expected_failures(model, batch, free)[: conditions.size]
        p_values = {name: _p_value_of_lives(codes, counts, expected) for name, codes in candidates.items()}
    return [
        f'The values of "{name}" differ by more than chance (p = {p_value:.1g}), but the fit pools them, so its bounds '
        f'are too narrow for a new one. Add --random "{name}", or for a life of each, --stress "{name}=categorical".'
        for name, p_value in p_values.items()
        if p_value < _PLAIN
    ]


def _far_from_limit(model: ReadingModel, free: np.ndarray, data: Data) -> list[str]:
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
def oversights(model: BoundModel, free: np.ndarray, data: Data) -> list[str]:
    """For a fit at the parameters `free`."""
    warnings = _batch_warnings(model, free, data)
    if isinstance(model, ReadingModel):
        warnings += _far_from_limit(model, free, data)
    return warnings
