"""Bootstrap resamples of fitted data sets: drawn, refitted, and reduced to what the interval methods need."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxalt.dataset.rows import OUTCOMES, Data, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.optimise import search
from jaxalt.fitting.intervals.profiling import along_profile, roots_without_peak
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.estimation import Estimation, Linear, linearise
from jaxalt.fitting.solve.solving import Solution, solve
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.life import Target
from jaxalt.simulation.inferred import NoPlan, read_plan
from jaxalt.simulation.plans import Plan, plan_outline
from jaxalt.simulation.protocols import Protocol, bind_to_plan
from jaxalt.simulation.simulator import EndlessTest, draw_many, protocol_near, require_endings
from jaxalt.simulation.streams import stream
from jaxalt.support.errors import InputError

Measured = TypeVar("Measured")
_ROWS_AT_ONCE = 1 << 22
RESAMPLE_STREAM, INFORMATION_STREAM, POSTERIOR_STREAM = 1, 2, 3


class Source(NamedTuple):
    """Where resamples come from: `plan`, or random weights if that is None. `words` says which."""

    plan: Plan | None
    words: str


def _require_endings(estimation: Estimation, plan: Plan) -> None:
    for free in estimation.solution.free[estimation.solution.found][:1]:
        require_endings(estimation.model, plan, free)


def source_of(estimation: Estimation, plan: Plan | None, strict: bool = True) -> Source:
    data = estimation.data
    assert isinstance(data, Data), "a list of data sets is resampled one at a time"
    if plan is not None:
        bind_to_plan(estimation.model.given, plan, estimation.model.traits.modes)
        _require_endings(estimation, plan)
        if data.replicates is None and plan.units != data.units and not estimation.model.traits.readings:
            raise InputError(
                f"The plan has {plan.units:,} units but the data have {data.units:,}. Give the test's own plan."
            )
        return Source(plan, "the given plan")
    if isinstance(simulated := conditions_of(data).plan, Plan):
        return Source(simulated, "the plan that the data were simulated from")
    try:
        plan = read_plan(estimation.model, data, strict)
        _require_endings(estimation, plan)
    except (NoPlan, EndlessTest) as reason:
        return Source(None, f"fractional random weights, since no plan could be read from the data ({reason})")
    return Source(plan, f"the plan read from the data ({plan_outline(plan)})")


def required_plan(source: Source, user: str) -> Plan:
    if source.plan is None:
        raise NoPlan(f"{user} needs the test's plan, but {source.words.partition('since ')[2]}. Give the plan.")
    return source.plan


def protocol_for(estimation: Estimation, plan: Plan) -> Protocol:
    return protocol_near(estimation.model, plan, estimation.solution.free[estimation.solution.found])


class Resampled(NamedTuple):
    """One entry a resample: the fit that it came from, its data, and its own fit."""

    sets: np.ndarray
    batch: Batch
    solution: Solution


def _weighted(estimation: Estimation, sets: np.ndarray, turns: np.ndarray, seed: int) -> Batch:
    """Each unit gets an exponential weight, scaled to keep the total (Xu, Gotwalt, Hong, King and Meeker, 2020)."""
    if estimation.model.traits.estimator:
        raise NoPlan("This estimator's resamples follow the test's plan, and none could be read. Give it with --plan.")
    if estimation.model.traits.batches:
        raise NoPlan("Whole batches are resampled from the test's plan, and none could be read. Give it with --plan.")
    batch = jax.tree.map(np.asarray, estimation.batch.subset(sets))
    names = [name for name in OUTCOMES if getattr(batch.rows, name) is not None]
    counts = np.stack([getattr(batch.rows, name) for name in names], axis=1)
    weights = np.stack([
        np.random.default_rng([*stream(seed, RESAMPLE_STREAM), number, turn]).gamma(own)
        for number, turn, own in zip(estimation.numbers[sets], turns, counts, strict=True)
    ])  # fmt: skip
    weights *= counts.sum(axis=(1, 2), keepdims=True) / weights.sum(axis=(1, 2), keepdims=True)
    return batch._replace(rows=batch.rows._replace(**dict(zip(names, weights.swapaxes(0, 1), strict=True))))


def over_resamples(
    estimation: Estimation, source: Source, resamples: int, seed: int, measure: Callable[[Resampled], Measured]
) -> Iterator[tuple[np.ndarray, Measured]]:
    """For a few fits at a time: their indices, and `measure` of their resamples as (fits, resamples, ...) arrays."""
    model, solution = estimation.model, estimation.solution
    protocol = None if source.plan is None else protocol_for(estimation, source.plan)
    rows = estimation.batch.rows.time.shape[1] if protocol is None else len(protocol.slots)
    at_once = max(min(_ROWS_AT_ONCE // rows, 1 << 16), 2)

    def piece(sets: np.ndarray, turns: np.ndarray) -> Measured:
        if protocol is None:
            batch = _weighted(estimation, sets, turns, seed)
        else:
            indices = np.stack([estimation.numbers[sets], turns], axis=1)
            words = stream(seed, RESAMPLE_STREAM)
            batch = Batch(draw_many(model, protocol, solution.free[sets], words, indices), protocol.schedule)
        return measure(Resampled(sets, batch, solve(model, batch, estimation.limits)))

    found, together = np.flatnonzero(solution.found), max(at_once // resamples, 1)
    for start in range(0, len(found), together):
        group = found[start : start + together]
        sets, turns = np.repeat(group, resamples), np.tile(np.arange(resamples), len(group))
        pieces = (np.array_split(each, -(-len(sets) // at_once)) for each in (sets, turns))
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(piece, *pieces))
        yield group, jax.tree.map(lambda leaf: leaf.reshape(-1, resamples, *leaf.shape[1:]), whole)


def _scores(model: BoundModel, batch: Batch, free: Array) -> Array:
    def one(index: Array) -> Array:
        return jax.grad(model.log_likelihood)(free[index], batch.sample(model, index))

    return jax.vmap(one)(jax.numpy.arange(len(free)))


_compiled_scores = compiled(_scores)


class Replicas(NamedTuple):
    """Each target in each resample, on its linked scale, with NaN where the resample has no estimate.

    `root` is the resample's signed likelihood root at the original estimate, which it may have even so.
    `score` is its score there, along the
    direction that moves the target most.
    """

    value: np.ndarray
    std_error: np.ndarray
    root: Numbers
    score: Numbers


def replicas_of(
    estimation: Estimation, targets: Sequence[Target], linear: Linear, roots: bool, scores: bool
) -> Callable[[Resampled], Replicas]:
    model, original = estimation.model, estimation.solution

    def measure(resampled: Resampled) -> Replicas:
        sets, batch, solution = resampled
        own, root, score = linearise(model, targets, solution), None, None
        if roots:
            with np.errstate(invalid="ignore"):
                offsets = (linear.value[sets] - own.value)[:, :, None]
            root = along_profile(model, batch, estimation.limits, solution, targets, own, offsets, by_root=False)[
                :, :, 0
            ]
            has_limit = ~solution.found & (solution.status != search.NOT_CONVERGED) & (solution.log_likelihood < np.inf)
            # Leaving these out would cut off one tail of the root's law, as they mostly lie on one side.
            if len(peakless := np.flatnonzero(has_limit)):
                padded = np.resize(peakless, max(len(peakless), 2))
                arguments = (solution.subset(padded), original.subset(sets[padded]), targets)
                root[padded] = roots_without_peak(model, batch.subset(padded), estimation.limits, *arguments)
        if scores:
            capacity, free = min(batch.layout()[0], 512), original.free[sets]

            def work(start: int, count: int) -> Array:
                return _compiled_scores(
                    model, batch.block(start, count, capacity), window(free, start, count, capacity)
                )

            gradient = np.asarray(in_blocks(work, batch.size, capacity))
            score = (linear.gradient[sets] @ original.covariance[sets] * gradient[:, None]).sum(axis=2)
        return Replicas(own.value, own.std_error(solution.covariance), root, score)

    return measure
