"""Posteriors of a batch of data sets, a block at a time: arrays in, arrays and a status code out."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.bayes.densities import Defaults, density_of
from jaxalt.bayes.diagnostics import Diagnostics
from jaxalt.bayes.joint_priors import GivenPrior, JointPrior, joint_prior_of
from jaxalt.bayes.laplace import laplace
from jaxalt.bayes.samplers import Sampling, StepInfo, run_chains
from jaxalt.bayes.summaries import Marginal
from jaxalt.engine.execution.compiler import compiled, makes_single_kernels, on_cpu
from jaxalt.engine.execution.driver import one_by_one
from jaxalt.engine.execution.runtime import in_blocks, to_host, window
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.fitting.intervals.requests import unlinked
from jaxalt.fitting.intervals.resampling import POSTERIOR_STREAM
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import Bounds, Limits, coordinates_of, parameter_limits, start_box
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.batched import QuantityStack, stack_of
from jaxalt.quantities.life import Target
from jaxalt.simulation.streams import key_at, stream

STATUSES = ("converged", "poorly_mixed", "improper", "not_converged")
CONVERGED, POORLY_MIXED, IMPROPER, NOT_CONVERGED = range(4)
MOST_RHAT, LEAST_ESS, MOST_DIVERGENT = 1.01, 400, 0.002
Result = TypeVar("Result")
_POOL_ROWS = 1 << 12


class Approximation(NamedTuple):
    """One entry a data set. `open_tails` is (moving parameters, 2)."""

    mode: Numbers
    root: Numbers
    feasible: Numbers
    open_tails: Numbers
    defaults: Defaults

    @property
    def usable(self) -> Numbers:
        return self.feasible & ~self.open_tails.any(axis=(1, 2))


class Draws(NamedTuple):
    """free: (sets, chains, draws, parameters), NaN without a posterior. diverged and energy: (sets, chains, draws)."""

    free: Numbers
    diverged: Numbers
    energy: Numbers
    approximation: Approximation


def _approximate(model: BoundModel, joint_prior: JointPrior, batch: Batch) -> Approximation:
    def one(index: Array) -> Approximation:
        density = density_of(model, joint_prior, batch.sample(model, index))
        return Approximation(*laplace(density), density.defaults)

    return _over_sets(one, batch.size)


def _sample(
    model: BoundModel,
    joint_prior: JointPrior,
    batch: Batch,
    near: Approximation,
    words: Array,
    numbers: Array,
    *,
    sampling: Sampling,
) -> tuple[Array, StepInfo]:
    def one(index: Array) -> tuple[Array, StepInfo]:
        density = density_of(model, joint_prior, batch.sample(model, index))

        straighten = density.straightener(near.mode[index], near.root[index])

        def target(point: Array) -> Array:
            # A lane with no posterior must not hold the others up.
            return jnp.where(near.usable[index], density.log(straighten(point)), -(point**2).sum())

        points, info = run_chains(target, near.mode[index], near.root[index], key_at(words, numbers[index]), sampling)

        def free_at(point: Array) -> Array:
            # Where the priors treat like parts alike, a draw stands for its mirror image too.
            return model.settled(density.unfold(straighten(point))[0], density.sample)[0]

        return jax.vmap(jax.vmap(free_at))(points), info

    return _over_sets(one, batch.size)


def _over_sets(function: Callable[[Array], Result], count: int) -> Result:
    return (
        one_by_one(function, count, count)
        if count == 1 or makes_single_kernels()
        else jax.vmap(function)(jnp.arange(count))
    )


def _first_start(model: BoundModel, batch: Batch, limits: Limits) -> Array:
    sample = batch.sample(model, jnp.int32(0))
    coordinates = coordinates_of(model, sample, limits)
    return coordinates.free(start_box(model, sample, coordinates)[0].origin)


def _values(model: BoundModel, stack: QuantityStack, free: Array) -> Array:
    return jax.lax.map(lambda point: stack.values(model, point), free, batch_size=256)


_compiled_approximate, _compiled_sample = (
    compiled(_approximate, one_kernel=True),
    compiled(_sample, one_kernel=True, runs_long=True, uses=("blackjax",)),
)
_compiled_start, _compiled_values = compiled(_first_start), compiled(_values)


def joint_prior_for(
    model: BoundModel, batch: Batch, given: list[GivenPrior], fixed: Mapping[str, float], bounds: Bounds
) -> JointPrior:
    near = np.zeros(len(model.parameters))
    if not all(isinstance(each.quantity, str) for each in given):
        near = np.asarray(_compiled_start(model, batch.subset(np.array([0])), parameter_limits(model, fixed, bounds)))
        # Away from round values, at which a gradient may vanish by accident.
        near = near + 0.01
    return joint_prior_of(model, given, fixed, bounds, near)


def over_posteriors(
    model: BoundModel,
    joint_prior: JointPrior,
    batch: Batch,
    sampling: Sampling,
    seed: int,
    numbers: np.ndarray,
    reduce: Callable[[Draws, slice], Result],
) -> Result:
    """`reduce` of each block's draws, joined along the first axis. Only a few blocks' draws are ever in memory."""
    lanes = (_POOL_ROWS if on_cpu() else 1 << 20) // (batch.rows.time.shape[1] * sampling.chains)
    room = (1 << 21) // (sampling.chains * (sampling.draws + sampling.warmup))
    capacity = 1 if batch.size == 1 else 1 << max(min(lanes, room), 1).bit_length() - 1
    words = stream(seed, POSTERIOR_STREAM)

    def work(start: int, count: int) -> Result:
        chosen = np.minimum(start + np.arange(capacity), start + count - 1)
        block = batch.subset(chosen)
        near = to_host(_compiled_approximate(model, joint_prior, block))
        shape = (capacity, sampling.chains, sampling.draws)
        free, diverged = np.full((*shape, len(model.parameters)), np.nan), np.zeros(shape, bool)
        energy = np.broadcast_to(np.nan, shape)
        if near.usable.any():
            own = numbers[chosen].astype(np.uint32)
            drawn, (diverged, energy) = to_host(
                _compiled_sample(model, joint_prior, block, near, words, own, sampling=sampling)
            )
            free[near.usable] = drawn[near.usable]
        return reduce(
            jax.tree.map(lambda leaf: leaf[:count], Draws(free, diverged, energy, near)), slice(start, start + count)
        )

    return in_blocks(work, batch.size, capacity, least=capacity)


def values_of(model: BoundModel, targets: Sequence[Target], free: np.ndarray) -> np.ndarray:
    """The targets on their own scales: (sets, targets, chains, draws)."""
    stack, flat = stack_of(model, targets), free.reshape(-1, free.shape[-1])
    if len(stack.formulas) == 1:
        linked = flat[:, stack.slot]
    else:
        safe, capacity = np.nan_to_num(flat), 4096
        linked = in_blocks(
            lambda at, count: _compiled_values(model, stack, window(safe, at, count, capacity)),
            len(flat),
            capacity,
            capacity,
        )
        linked = np.where(np.isnan(flat[:, :1]), np.nan, linked)
    return unlinked(targets, linked.reshape(*free.shape[:-1], -1).transpose(0, 3, 1, 2))


def status_of(
    joint_prior: JointPrior, sampling: Sampling, draws: Draws, parameters: Diagnostics | Marginal
) -> np.ndarray:
    """`parameters` has diagnostics of shape (sets, parameters or more). Stuck chains can have a fine R-hat, so the
    effective draws are checked too. Steps into a wall count as divergences, and are no fault. Nor are the
    long steps that hmc mixes with its short ones."""
    moving, near = list(joint_prior.moving), draws.approximation
    enough = np.minimum(parameters.ess, parameters.ess_tail) >= LEAST_ESS
    mixed = ((parameters.rhat <= MOST_RHAT) & enough)[:, moving].all(axis=1)
    mixed &= joint_prior.walled | (sampling.sampler != "nuts") | (draws.diverged.mean(axis=(1, 2)) <= MOST_DIVERGENT)
    return np.select([~near.feasible, ~near.usable, ~mixed], [NOT_CONVERGED, IMPROPER, POORLY_MIXED], CONVERGED)
