"""Bootstrap resamples of fitted data sets: drawn, refitted, and reduced to what the interval methods need."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.optimise import search
from jaxalt.fitting.intervals.profiling import along_profile, roots_without_peak
from jaxalt.fitting.solve.batches import Batch, outcome_counts
from jaxalt.fitting.solve.estimation import Estimation, Linear, linearise
from jaxalt.fitting.solve.solving import Solution
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import given_model
from jaxalt.options.cures import cure
from jaxalt.quantities.contract import Target
from jaxalt.simulation.design import NoPlan
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.lives.failure_counts import EndlessTest
from jaxalt.simulation.plans import Plan, plan_outline
from jaxalt.simulation.protocols import Protocol, bind_to_plan
from jaxalt.simulation.simulator import draw_many
from jaxalt.simulation.streams import stream
from jaxalt.support.notices import notice

Measured = TypeVar("Measured")

# The random streams of one seed. Stored studies depend on these numbers.
RESAMPLE_STREAM = 1
INFORMATION_STREAM = 2
POSTERIOR_STREAM = 3

# Caps on what is in memory at once.
_ROWS_AT_ONCE = 1 << 22
_RESAMPLES_AT_ONCE = 1 << 16
_SCORES_A_BLOCK = 512
# A batch of one would need other programs.
_SMALLEST_BATCH = 2


class Source(NamedTuple):
    """Where resamples come from: `plan`, or random weights if that is None. `words` says which."""

    plan: Plan | None
    words: str
    why_no_plan: str = ""


def _require_endings(estimation: Estimation, plan: Plan) -> None:
    """The plan's tests must come to an end. The first fit that has an estimate stands for them all."""
    estimates = estimation.solution.free[estimation.solution.found]
    if len(estimates):
        design_of(estimation.model).require_ending(plan, estimates[0])


def source_of(estimation: Estimation, plan: Plan | None, strict: bool = True) -> Source:
    """The first that there is of: the given plan, the one simulated from, one read from the data, random weights."""
    model = estimation.model
    data = estimation.data
    assert isinstance(data, Data), "a list of data sets is resampled one at a time"
    if plan is not None:
        bind_to_plan(given_model(model), plan, model.modes)
        _require_endings(estimation, plan)
        design_of(model).require_plan_of(data, plan)
        return Source(plan=plan, words="the given plan")

    simulated = conditions_of(data).plan
    if isinstance(simulated, Plan):
        return Source(plan=simulated, words="the plan that the data were simulated from")

    try:
        plan = design_of(model).read_plan(data, strict)
        _require_endings(estimation, plan)
    except (NoPlan, EndlessTest) as reason:
        why_no_plan = f"no plan could be read from the data ({reason})"
        return Source(plan=None, words=f"fractional random weights, since {why_no_plan}", why_no_plan=why_no_plan)
    return Source(plan=plan, words=f"the plan read from the data ({plan_outline(plan)})")


def required_plan(source: Source, user: str) -> Plan:
    if source.plan is None:
        raise NoPlan(f"{user} needs the test's plan, but {source.why_no_plan}. Give the plan.")
    return source.plan


def protocol_for(estimation: Estimation, plan: Plan) -> Protocol:
    return design_of(estimation.model).protocol_near(plan, estimation.solution.free[estimation.solution.found])


class Resampled(NamedTuple):
    """One entry a resample: the fit that it came from, its data, and its own fit."""

    sets: Int[np.ndarray, "resamples"]
    batch: Batch
    solution: Solution


def _weighted(
    estimation: Estimation, sets: Int[np.ndarray, "resamples"], draws: Int[np.ndarray, "resamples"], seed: int
) -> Batch:
    """Each unit gets an exponential weight, scaled to keep the total."""
    if not estimation.estimator.has_likelihood:
        raise NoPlan(
            notice(
                "no-plan",
                "This estimator's resamples follow the test's plan, and none could be read. Give it with {plan}.",
                plan=cure("plan"),
            )
        )
    if estimation.model.traits.batches:
        raise NoPlan(
            notice(
                "no-plan",
                "Whole batches are resampled from the test's plan, and none could be read. Give it with {plan}.",
                plan=cure("plan"),
            )
        )
    batch = jax.tree.map(np.asarray, estimation.batch.subset(sets))
    by_outcome = outcome_counts(batch.rows)
    counts = np.stack(list(by_outcome.values()), axis=1)

    drawn = []
    for set_number, draw, set_counts in zip(estimation.numbers[sets], draws, counts, strict=True):
        generator = np.random.default_rng([*stream(seed, RESAMPLE_STREAM), set_number, draw])
        # The exponential weights of a row's units sum to a gamma variate.
        drawn.append(generator.gamma(set_counts))
    weights = np.stack(drawn)
    weights *= counts.sum(axis=(1, 2), keepdims=True) / weights.sum(axis=(1, 2), keepdims=True)

    weights_by_outcome = dict(zip(by_outcome, weights.swapaxes(0, 1), strict=True))
    return batch._replace(rows=batch.rows._replace(**weights_by_outcome))


def _simulated(
    estimation: Estimation,
    protocol: Protocol,
    sets: Int[np.ndarray, "resamples"],
    draws: Int[np.ndarray, "resamples"],
    seed: int,
) -> Batch:
    """The test run again, with each fit's estimate as the truth."""
    indices = np.stack([estimation.numbers[sets], draws], axis=1)
    key = stream(seed, RESAMPLE_STREAM)
    rows = draw_many(estimation.model, protocol, estimation.solution.free[sets], key, indices)
    return Batch(rows=rows, schedule=protocol.schedule)


def over_resamples(
    estimation: Estimation, source: Source, resamples: int, seed: int, measure: Callable[[Resampled], Measured]
) -> Iterator[tuple[Int[np.ndarray, "fits"], Measured]]:
    """For a few fits at a time: their indices, and `measure` of their resamples as (fits, resamples, ...) arrays."""
    if source.plan is None:
        protocol = None
        rows = estimation.batch.rows.time.shape[1]
    else:
        protocol = protocol_for(estimation, source.plan)
        rows = len(protocol.slots)
    resamples_at_once = max(min(_ROWS_AT_ONCE // rows, _RESAMPLES_AT_ONCE), _SMALLEST_BATCH)
    fits_at_once = max(resamples_at_once // resamples, 1)

    def measured(sets: np.ndarray, draws: np.ndarray) -> Measured:
        if protocol is None:
            batch = _weighted(estimation, sets, draws, seed)
        else:
            batch = _simulated(estimation, protocol, sets, draws, seed)
        solution = estimation.estimator.solve(estimation.model, batch, estimation.limits)
        return measure(Resampled(sets=sets, batch=batch, solution=solution))

    def joined_by_fit(*leaves: np.ndarray) -> np.ndarray:
        whole = np.concatenate(leaves)
        return whole.reshape(-1, resamples, *whole.shape[1:])

    found = np.flatnonzero(estimation.solution.found)
    for start in range(0, len(found), fits_at_once):
        fits = found[start : start + fits_at_once]
        sets = np.repeat(fits, resamples)
        draws = np.tile(np.arange(resamples), len(fits))
        part_count = math.ceil(len(sets) / resamples_at_once)
        parts = map(measured, np.array_split(sets, part_count), np.array_split(draws, part_count))
        yield fits, jax.tree.map(joined_by_fit, *parts)


class Replicas(NamedTuple):
    """Each target in each resample, on its link scale, with NaN where the resample has no estimate."""

    value: Float[np.ndarray, "*sets resamples targets"]
    std_error: Float[np.ndarray, "*sets resamples targets"]
    root: Float[np.ndarray, "*sets resamples targets"] | None
    """The resample's signed likelihood root at the original estimate. It may have one without an estimate."""
    score: Float[np.ndarray, "*sets resamples targets"] | None
    """Its score there, along the direction that moves the target most."""


def _roots_at_original(
    estimation: Estimation, targets: Sequence[Target], original: Linear, resampled: Resampled, refitted: Linear
) -> Float[np.ndarray, "resamples targets"]:
    model = estimation.model
    limits = estimation.limits
    solution = resampled.solution
    with np.errstate(invalid="ignore"):
        offsets = (original.value[resampled.sets] - refitted.value)[:, :, None]
    roots = along_profile(model, resampled.batch, limits, solution, targets, refitted, offsets, by_root=False)
    roots = roots[:, :, 0]

    # Leaving out those with no finite MLE would cut off one tail of the roots, as they mostly lie on one side.
    has_limit = ~solution.found & (solution.status != search.NOT_CONVERGED) & (solution.log_likelihood < np.inf)
    diverged = np.flatnonzero(has_limit)
    if len(diverged):
        diverged = np.resize(diverged, max(len(diverged), _SMALLEST_BATCH))
        roots[diverged] = roots_without_peak(
            model,
            resampled.batch.subset(diverged),
            limits,
            ends=solution.subset(diverged),
            start=estimation.solution.subset(resampled.sets[diverged]),
            targets=targets,
        )
    return roots


def _block_scores(
    model: BoundModel, batch: Batch, free: Float[Array, "sets parameters"]
) -> Float[Array, "sets parameters"]:
    def of_one_set(index: Array) -> Array:
        return jax.grad(model.log_likelihood)(free[index], batch.sample(model, index))

    return jax.vmap(of_one_set)(jnp.arange(len(free)))


_compiled_scores = compiled(_block_scores)


def _scores_at_original(
    estimation: Estimation, original: Linear, resampled: Resampled
) -> Float[np.ndarray, "resamples targets"]:
    batch = resampled.batch
    capacity = batch.capacity(_SCORES_A_BLOCK)
    free = estimation.solution.free[resampled.sets]

    def work(start: int, count: int) -> Array:
        block = batch.block(start, count, capacity)
        return _compiled_scores(estimation.model, block, window(free, start, count, capacity))

    scores = np.asarray(in_blocks(work, batch.size, capacity))
    directions = original.gradient[resampled.sets] @ estimation.solution.covariance[resampled.sets]
    return (directions * scores[:, None]).sum(axis=2)


def replicas_of(
    estimation: Estimation, targets: Sequence[Target], linear: Linear, roots: bool, scores: bool
) -> Callable[[Resampled], Replicas]:
    """A measure for `over_resamples`. It works out the `roots` and the `scores` only if asked."""

    def measure(resampled: Resampled) -> Replicas:
        refitted = linearise(estimation.model, targets, resampled.solution)
        return Replicas(
            value=refitted.value,
            std_error=refitted.std_error(resampled.solution.covariance),
            root=_roots_at_original(estimation, targets, linear, resampled, refitted) if roots else None,
            score=_scores_at_original(estimation, linear, resampled) if scores else None,
        )

    return measure
