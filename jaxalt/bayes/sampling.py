"""Posteriors of a batch of data sets, a block at a time: arrays in, arrays and a status code out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from jaxalt.bayes.densities import Defaults, Point, density_of
from jaxalt.bayes.diagnostics import Diagnostics
from jaxalt.bayes.joint_priors import NUDGE, GivenPrior, JointPrior, all_on_parameters, joint_prior_of
from jaxalt.bayes.laplace import laplace
from jaxalt.bayes.samplers import Sampling, StepInfo, run_chains
from jaxalt.bayes.summaries import Marginal
from jaxalt.engine.execution.compiler import compiled, makes_single_kernels
from jaxalt.engine.execution.devices import device_memory, on_cpu
from jaxalt.engine.execution.runtime import in_blocks, to_host, window
from jaxalt.engine.lanes.driver import one_by_one
from jaxalt.fitting.intervals.requests import unlinked
from jaxalt.fitting.intervals.resampling import POSTERIOR_STREAM
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import Bounds, Limits, coordinates_of, parameter_limits, start_box
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.batched import QuantityStack, stack_of
from jaxalt.quantities.contract import Target
from jaxalt.simulation.streams import key_at, stream

Result = TypeVar("Result")

STATUSES = ("converged", "poorly_mixed", "improper", "not_converged")
CONVERGED, POORLY_MIXED, IMPROPER, NOT_CONVERGED = range(len(STATUSES))

# What Vehtari and others (2021) ask of chains that have mixed.
MOST_RHAT = 1.01
LEAST_ESS = 400
# The share of steps that may diverge. A stray one or two do not move the answer.
MOST_DIVERGENT = 0.002

# The rows that a block holds over all its sets and chains. A CPU wants them in its cache, an accelerator wants many.
_CPU_BLOCK_ROWS = 1 << 12
_ACCELERATOR_BLOCK_ROWS = 1 << 20
# The steps that a block holds, which bounds its memory: a number on a CPU, and by size on an accelerator.
_CPU_BLOCK_STEPS = 1 << 21
_BYTES_A_STEP = 1 << 11
# Quantities are computed for one number of draws at a call, so that one program serves all; and so many side by side.
_DRAWS_A_CALL = 4096
_DRAWS_SIDE_BY_SIDE = 256


class Approximation(NamedTuple):
    """A `Laplace` for each data set, and the default priors that go with it."""

    mode: Float[Any, "sets coordinates"]
    root: Float[Any, "sets coordinates coordinates"]
    feasible: Bool[Any, "sets"]
    open_tails: Bool[Any, "sets coordinates 2"]
    defaults: Defaults

    @property
    def usable(self) -> Bool[Any, "sets"]:
        """Which data sets have a posterior to sample."""
        return self.feasible & ~self.open_tails.any(axis=(1, 2))


class Draws(NamedTuple):
    """The chains of some data sets. `free` holds unconstrained vectors, and is NaN for a set without a posterior."""

    free: Float[np.ndarray, "sets chains draws parameters"]
    diverged: Bool[np.ndarray, "sets chains draws"]
    energy: Float[np.ndarray, "sets chains draws"]
    approximation: Approximation


def _over_sets(function: Callable[[Int[Array, ""]], Result], count: int, width: int) -> Result:
    if width == 1:
        return one_by_one(function, count, count)
    return jax.lax.map(function, jnp.arange(count), batch_size=width)


def _approximate(model: BoundModel, joint_prior: JointPrior, batch: Batch, *, width: int) -> Approximation:
    def approximate_set(index: Int[Array, ""]) -> Approximation:
        density = density_of(model, joint_prior, batch.sample(model, index))
        normal = laplace(density)
        return Approximation(
            mode=normal.mode,
            root=normal.root,
            feasible=normal.feasible,
            open_tails=normal.open_tails,
            defaults=density.defaults,
        )

    return _over_sets(approximate_set, batch.size, width)


def _sample(
    model: BoundModel,
    joint_prior: JointPrior,
    batch: Batch,
    approximation: Approximation,
    stream_words: UInt32[Array, "2"],
    numbers: UInt32[Array, "sets"],
    *,
    sampling: Sampling,
    width: int,
) -> tuple[Float[Array, "sets chains draws parameters"], StepInfo]:
    """`numbers` pick each set's random numbers from the stream."""

    def sample_set(index: Int[Array, ""]) -> tuple[Float[Array, "chains draws parameters"], StepInfo]:
        density = density_of(model, joint_prior, batch.sample(model, index))
        straighten = density.straightener(approximation.mode[index], approximation.root[index])

        def log_density(point: Point) -> Float[Array, ""]:
            # A set with no posterior must not hold the others up, so it samples a normal.
            return jnp.where(approximation.usable[index], density.log(straighten(point)), -(point**2).sum())

        def free_of(point: Point) -> Float[Array, "parameters"]:
            free, _ = density.unfold(straighten(point))
            # Where the priors treat like parts alike, a draw stands for its mirror image too.
            in_order, _ = model.settled(free, density.sample)
            return in_order

        mode = approximation.mode[index]
        root = approximation.root[index]
        key = key_at(stream_words, numbers[index])
        points, info = run_chains(log_density, mode, root, key, sampling)
        return jax.vmap(jax.vmap(free_of))(points), info

    return _over_sets(sample_set, batch.size, width)


def _first_start(model: BoundModel, batch: Batch, limits: Limits) -> Float[Array, "parameters"]:
    sample = batch.sample(model, jnp.int32(0))
    coordinates = coordinates_of(model, sample, limits)
    box, _ = start_box(model, sample, coordinates)
    return coordinates.free(box.origin)


def _values(
    model: BoundModel, stack: QuantityStack, free: Float[Array, "draws parameters"]
) -> Float[Array, "draws targets"]:
    return jax.lax.map(lambda draw: stack.values(model, draw), free, batch_size=_DRAWS_SIDE_BY_SIDE)


_compiled_approximate = compiled(_approximate, one_kernel=True)
_compiled_sample = compiled(_sample, one_kernel=True, runs_long=True, uses=("blackjax",))
_compiled_start = compiled(_first_start)
_compiled_values = compiled(_values)


def joint_prior_for(
    model: BoundModel, batch: Batch, given: list[GivenPrior], fixed: Mapping[str, float], bounds: Bounds
) -> JointPrior:
    """As `joint_prior_of`, with a plausible vector from the first data set where one is needed."""
    if all_on_parameters(given):
        near = np.zeros(len(model.parameters))
    else:
        first_set = batch.subset(np.array([0]))
        start = _compiled_start(model, first_set, parameter_limits(model, fixed, bounds))
        near = np.asarray(start) + NUDGE
    return joint_prior_of(model, given, fixed, bounds, near)


def _block_capacity(batch: Batch, sampling: Sampling) -> int:
    """How many sets are sampled at a call. It is a power of two, so that few programs are compiled."""
    if batch.size == 1:
        return 1
    rows = batch.rows.time.shape[1] * sampling.chains
    if on_cpu():
        most = min(_CPU_BLOCK_ROWS // rows, _CPU_BLOCK_STEPS // sampling.steps)
    else:
        enough = 2 * batch.size - 1
        most = min(_ACCELERATOR_BLOCK_ROWS // rows, device_memory() // _BYTES_A_STEP // sampling.steps, enough)
    most = max(most, 1)
    return 1 << (most.bit_length() - 1)


def over_posteriors(
    model: BoundModel,
    joint_prior: JointPrior,
    batch: Batch,
    sampling: Sampling,
    seed: int,
    numbers: Int[np.ndarray, "sets"],
    reduce: Callable[[Draws, slice], Result],
) -> Result:
    """`reduce` of each block's draws, joined along the first axis. Only a few blocks' draws are ever in memory.

    `numbers` pick each set's random numbers. `reduce` is also told which of the batch's sets are in the block.
    """
    capacity = _block_capacity(batch, sampling)
    width = 1 if makes_single_kernels() else capacity
    stream_words = stream(seed, POSTERIOR_STREAM)

    def work(start: int, count: int) -> Result:
        # A short block is padded with copies of its last set.
        chosen = np.minimum(start + np.arange(capacity), start + count - 1)
        block = batch.subset(chosen)
        approximation = to_host(_compiled_approximate(model, joint_prior, block, width=width))
        usable = approximation.usable

        shape = (capacity, sampling.chains, sampling.draws)
        free = np.full((*shape, len(model.parameters)), np.nan)
        diverged = np.zeros(shape, bool)
        energy = np.broadcast_to(np.nan, shape)
        if usable.any():
            block_numbers = numbers[chosen].astype(np.uint32)
            drawn, info = to_host(
                _compiled_sample(
                    model,
                    joint_prior,
                    block,
                    approximation,
                    stream_words,
                    block_numbers,
                    sampling=sampling,
                    width=width,
                )
            )
            free[usable] = drawn[usable]
            diverged = info.diverged
            energy = info.energy

        padded = Draws(free=free, diverged=diverged, energy=energy, approximation=approximation)
        draws = jax.tree.map(lambda leaf: leaf[:count], padded)
        return reduce(draws, slice(start, start + count))

    return in_blocks(work, batch.size, capacity, least=capacity)


def _linked_values(
    model: BoundModel, stack: QuantityStack, free: Float[np.ndarray, "draws parameters"]
) -> Float[np.ndarray, "draws targets"]:
    only_parameters = len(stack.formulas) == 1
    if only_parameters:
        return free[:, stack.slot]
    safe = np.nan_to_num(free)
    capacity = stack.sets_at_once(_DRAWS_A_CALL)

    def work(start: int, count: int) -> Float[np.ndarray, "block targets"]:
        return _compiled_values(model, stack, window(safe, start, count, capacity))

    linked = in_blocks(work, len(free), capacity, least=capacity)
    no_posterior = np.isnan(free[:, :1])
    return np.where(no_posterior, np.nan, linked)


def values_of(
    model: BoundModel, targets: Sequence[Target], free: Float[np.ndarray, "sets chains draws parameters"]
) -> Float[np.ndarray, "sets targets chains draws"]:
    """The targets at every draw, on their natural scales."""
    linked = _linked_values(model, stack_of(model, targets), free.reshape(-1, free.shape[-1]))
    by_target = linked.reshape(*free.shape[:-1], -1).transpose(0, 3, 1, 2)
    return unlinked(targets, by_target)


def status_of(
    joint_prior: JointPrior, sampling: Sampling, draws: Draws, parameters: Diagnostics | Marginal
) -> Int[np.ndarray, "sets"]:
    """An index into STATUSES for each set. `parameters` has diagnostics of shape (sets, parameters or more)."""
    # Stuck chains can have a fine R-hat, so the effective draws are checked too.
    enough_draws = np.minimum(parameters.ess, parameters.ess_tail) >= LEAST_ESS
    parameter_mixed = (parameters.rhat <= MOST_RHAT) & enough_draws
    mixed = parameter_mixed[:, list(joint_prior.moving)].all(axis=1)
    # Steps into a wall count as divergences, and are no fault. Nor are the long steps that hmc mixes with short ones.
    if sampling.sampler == "nuts" and not joint_prior.walled:
        mixed &= draws.diverged.mean(axis=(1, 2)) <= MOST_DIVERGENT
    faults = [~draws.approximation.feasible, ~draws.approximation.usable, ~mixed]
    return np.select(faults, [NOT_CONVERGED, IMPROPER, POORLY_MIXED], CONVERGED)
