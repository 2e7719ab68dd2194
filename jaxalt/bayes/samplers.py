"""Markov chains from blackjax, run in whitened coordinates, which make the posterior roughly a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxalt.bayes.densities import LogDensity, Point
from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.lanes.evaluation import in_one_lane
from jaxalt.engine.numerics.algebra import cholesky, product, solve_lower, times
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count, unknown
from jaxalt.support.names import SAMPLERS

Scalar = Float[Array, ""]
Paths = Float[Array, "chains draws moving"]

# Far more than any diagnosis needs.
_MOST_CHAINS = 10_000
# Fewer steps than this can be neither split into stages nor diagnosed.
_LEAST_STEPS = 20

# The best random-walk steps for a normal target, in many dimensions and in one.
_RANDOM_WALK_STEP = 2.38
_GIBBS_STEP = 2.4
# Of the independence sampler's Student proposals. It is even, so that the chi-square comes from uniforms.
_DEGREES_OF_FREEDOM = 4
# A uniform draw of exactly 0 would give an infinite proposal.
_LEAST_UNIFORM = 2.0**-53
# Each step of hmc takes a random share of the tuned size. Some short steps let the chain into narrow places.
_HMC_LEAST_SHARE = 0.2
_HMC_MOST_SHARE = 0.9
# In whitened coordinates, so few leapfrog steps already cross the posterior.
_HMC_LEAPFROG_STEPS = 3
# Few failures give a funnel, whose neck needs short steps.
_NUTS_FIRST_STEP = 0.5
_NUTS_ACCEPTANCE = 0.98

# Warm-up is tuned this many times.
_WARMUP_STAGES = 4
# Few moves say little, so the old covariance keeps the weight of this many moves for each coordinate.
_PRIOR_MOVES = 10
# How strongly the log of the scale answers an acceptance rate that is off its aim.
_TUNING_GAIN = 1.5

# The chains start this many standard deviations wide, so that R-hat can tell if they have met.
_START_SPREAD = 1.5
# A start whose log density is this far below the mode's might never get back, and is replaced by the mode.
_MOST_START_DROP = 30
_MOST_START_DROP_PER_COORDINATE = 3


class _State(Protocol):
    """What every state of blackjax has."""

    position: Point
    logdensity: Scalar


@dataclass(frozen=True)
class Sampling:
    """Which sampler runs, and for how long. `draws` and `warmup` are for each chain."""

    sampler: str = "nuts"
    chains: int = 4
    draws: int = 2000
    warmup: int = 1000

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise unknown("sampler", self.sampler, SAMPLERS)
        require_count("chains", self.chains, most=_MOST_CHAINS)
        require_count("draws", self.draws, least=_LEAST_STEPS)
        require_count("warmup", self.warmup, least=_LEAST_STEPS)
        if self.steps > limits.DRAWS:
            raise InputError(f"The chains would take more than the limit of {limits.DRAWS:,} steps in all. Use fewer.")

    @property
    def steps(self) -> int:
        """Of all chains, with their warm-up."""
        return self.chains * (self.draws + self.warmup)

    @property
    def hamiltonian(self) -> bool:
        """Only these samplers have an energy, and so can diverge."""
        return self.sampler in ("nuts", "hmc")

    def __str__(self) -> str:
        return f"{self.sampler}, {self.chains} x {self.draws:,} draws after {self.warmup:,} of warm-up"


class StepInfo(NamedTuple):
    """Of each step of a chain. A sampler that is not Hamiltonian has no divergence and no energy."""

    diverged: Bool[Array, "*steps"]
    energy: Float[Array, "*steps"]


def _info(diverged: Bool[Array, ""] | bool = False, energy: Scalar | float = jnp.nan) -> StepInfo:
    return StepInfo(diverged=jnp.asarray(diverged), energy=jnp.asarray(energy, float))


class _Kernel(NamedTuple):
    """`step(key, state)` gives the next state, its acceptance probability, and its record."""

    init: Callable[[Point], _State]
    step: Callable[[Array, _State], tuple[_State, Scalar, StepInfo]]


def _from_blackjax(algorithm: Any) -> _Kernel:
    def step(key: Array, state: _State) -> tuple[_State, Scalar, StepInfo]:
        following, info = algorithm.step(key, state)
        # Each algorithm has its own kind of record. Only Hamiltonian ones have an energy, and NUTS never rejects.
        if not hasattr(info, "energy"):
            return following, info.acceptance_rate, _info()
        accepted = getattr(info, "is_accepted", True)
        # After a rejection, blackjax's energy is that of the proposal and not of the chain.
        energy_before = (info.momentum**2).sum() / 2 - state.logdensity
        energy = jnp.where(accepted, info.energy, energy_before)
        return following, info.acceptance_rate, _info(info.is_divergent, energy)

    return _Kernel(init=algorithm.init, step=step)


def _random_walk(density: LogDensity, size: int, scale: Scalar) -> _Kernel:
    import blackjax

    sigma = jnp.full(size, scale * _RANDOM_WALK_STEP / size**0.5)
    return _from_blackjax(blackjax.additive_step_random_walk.normal_random_walk(density, sigma))


def _gibbs(density: LogDensity, size: int, scale: Scalar) -> _Kernel:
    """Metropolis within Gibbs: a random walk along each coordinate in turn."""
    import blackjax

    def step(key: Array, state: _State) -> tuple[_State, Scalar, StepInfo]:
        def update(state: _State, turn: tuple[Array, Point]) -> tuple[_State, Scalar]:
            turn_key, direction = turn
            walk = blackjax.additive_step_random_walk.normal_random_walk(density, direction * scale * _GIBBS_STEP)
            state, info = walk.step(turn_key, state)
            return state, info.acceptance_rate

        state, rates = lax.scan(update, state, (jax.random.split(key, size), jnp.eye(size)))
        return state, rates.mean(), _info()

    return _Kernel(init=_random_walk(density, size, scale).init, step=step)


def _independence(density: LogDensity, size: int, scale: Scalar) -> _Kernel:
    """Student proposals, whose tails are heavier than any posterior's here."""
    import blackjax

    freedom = _DEGREES_OF_FREEDOM

    def propose(key: Array) -> Point:
        uniform = jax.random.uniform(key, (size + freedom // 2,), float, minval=_LEAST_UNIFORM)
        chi_square = -2 * jnp.log(uniform[size:].prod())
        normal_over_root_two = lax.erf_inv(2 * uniform[:size] - 1)
        return normal_over_root_two * jnp.sqrt(2 * freedom / chi_square)

    def log_proposal(origin: _State, proposed: _State) -> Scalar:
        return -(freedom + size) / 2 * jnp.log(1 + (proposed.position**2).sum() / freedom)

    def height(point: Point) -> Scalar:
        # This sampler takes no gradient, so the density can be rearranged for speed.
        return in_one_lane(lambda: density(point))

    return _from_blackjax(blackjax.irmh(height, propose, log_proposal))


def _hmc(density: LogDensity, size: int, scale: Scalar) -> _Kernel:
    import blackjax

    def kernel_with(step_size: Scalar) -> _Kernel:
        return _from_blackjax(blackjax.hmc(density, step_size, jnp.ones(size), _HMC_LEAPFROG_STEPS))

    def step(key: Array, state: _State) -> tuple[_State, Scalar, StepInfo]:
        jitter_key, step_key = jax.random.split(key)
        share = jax.random.uniform(jitter_key, minval=_HMC_LEAST_SHARE, maxval=_HMC_MOST_SHARE)
        return kernel_with(scale * share).step(step_key, state)

    return _Kernel(init=kernel_with(scale).init, step=step)


class _Sampler(NamedTuple):
    """`build(density, size, scale)` makes the kernel, whose scale is tuned towards the `acceptance` rate."""

    build: Callable[[LogDensity, int, Scalar], _Kernel]
    acceptance: float


_STAGED_SAMPLERS = {
    "random-walk": _Sampler(build=_random_walk, acceptance=0.3),
    "gibbs": _Sampler(build=_gibbs, acceptance=0.44),
    "independence": _Sampler(build=_independence, acceptance=0.5),
    "hmc": _Sampler(build=_hmc, acceptance=0.8),
}


class _Trace(NamedTuple):
    """What some steps leave behind."""

    position: Float[Array, "*steps moving"]
    acceptance: Float[Array, "*steps"]
    info: StepInfo


class _Tuning(NamedTuple):
    """What warm-up learns. A whitened point `white` stands for `centre + root @ white`; `scale` sizes the steps."""

    centre: Point
    root: Float[Array, "moving moving"]
    scale: Scalar


def _run(kernel: _Kernel, state: _State, key: Array, length: int) -> _Trace:
    def step(state: _State, key: Array) -> tuple[_State, _Trace]:
        state, acceptance, info = kernel.step(key, state)
        return state, _Trace(position=state.position, acceptance=acceptance, info=info)

    _, trace = lax.scan(step, state, jax.random.split(key, length))
    return trace


def _nuts(
    density: LogDensity, start: Point, key: Array, sampling: Sampling
) -> tuple[Float[Array, "draws moving"], StepInfo]:
    """One chain, with its own warm-up."""
    import blackjax

    warmup_key, draws_key = jax.random.split(key)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        density,
        is_mass_matrix_diagonal=False,
        initial_step_size=_NUTS_FIRST_STEP,
        target_acceptance_rate=_NUTS_ACCEPTANCE,
    )
    adapted, _ = adaptation.run(warmup_key, start, sampling.warmup)
    kernel = _from_blackjax(blackjax.nuts(density, **adapted.parameters))
    trace = _run(kernel, adapted.state, draws_key, sampling.draws)
    return trace.position, trace.info


def _retuned(
    tuning: _Tuning, white: Float[Array, "pooled moving"], acceptance: Float[Array, "chains draws"], aim: float
) -> _Tuning:
    """Whitens by the last stage's draws, and moves the scale towards the acceptance rate that is the `aim`."""
    size = white.shape[1]
    shift = white.mean(axis=0)
    scatter = product((white - shift[None]).T, white - shift[None]) / len(white)
    trust = acceptance.sum() / (acceptance.sum() + _PRIOR_MOVES * size)
    spread = cholesky(trust * scatter + (1 - trust) * jnp.eye(size))
    return _Tuning(
        centre=tuning.centre + times(tuning.root, trust * shift),
        root=product(tuning.root, spread),
        scale=tuning.scale * jnp.exp(_TUNING_GAIN * (acceptance.mean() - aim)),
    )


def _in_stages(
    density: LogDensity, starts: Float[Array, "chains moving"], key: Array, sampling: Sampling
) -> tuple[Paths, StepInfo]:
    """All chains, in stages of one length. Each stage of warm-up tunes the next, and the rest only sample."""
    sampler = _STAGED_SAMPLERS[sampling.sampler]
    chains, size = starts.shape
    length = math.ceil(sampling.warmup / _WARMUP_STAGES)

    def stage(
        carry: tuple[Float[Array, "chains moving"], _Tuning], turn: tuple[Array, Bool[Array, ""]]
    ) -> tuple[tuple[Float[Array, "chains moving"], _Tuning], tuple[Paths, StepInfo]]:
        points, tuning = carry
        stage_key, is_warmup = turn
        kernel = sampler.build(lambda white: density(tuning.centre + times(tuning.root, white)), size, tuning.scale)

        def run_chain(start: Point, chain_key: Array) -> _Trace:
            return _run(kernel, kernel.init(start), chain_key, length)

        white_starts = jax.vmap(lambda point: solve_lower(tuning.root, point - tuning.centre))(points)
        trace = jax.vmap(run_chain)(white_starts, jax.random.split(stage_key, chains))
        pooled = trace.position.reshape(-1, size)
        retuned = _retuned(tuning, pooled, trace.acceptance, sampler.acceptance)
        paths = (tuning.centre[None] + product(pooled, tuning.root.T)).reshape(trace.position.shape)
        last_points = paths[:, -1]
        next_tuning = jax.tree.map(lambda new, old: jnp.where(is_warmup, new, old), retuned, tuning)
        return (last_points, next_tuning), (paths, trace.info)

    def after_warmup(by_stage: Array) -> Array:
        """From (stages, chains, length, ...) to (chains, draws, ...)."""
        by_chain = by_stage[_WARMUP_STAGES:].swapaxes(0, 1)
        joined = by_chain.reshape(chains, -1, *by_stage.shape[3:])
        return joined[:, : sampling.draws]

    stages = _WARMUP_STAGES + math.ceil(sampling.draws / length)
    turns = (jax.random.split(key, stages), jnp.arange(stages) < _WARMUP_STAGES)
    untuned = _Tuning(centre=jnp.zeros(size), root=jnp.eye(size), scale=jnp.ones(()))
    _, results = lax.scan(stage, (starts, untuned), turns)
    return jax.tree.map(after_warmup, results)


def run_chains(
    density: LogDensity, mode: Point, root: Float[Array, "moving moving"], key: Array, sampling: Sampling
) -> tuple[Paths, StepInfo]:
    """The draws, and the record of each. `mode` and `root` are those of a normal approximation to the density."""
    size = len(mode)

    def whitened(white: Point) -> Scalar:
        return density(mode + times(root, white))

    def nuts_chain(chain: tuple[Point, Array]) -> tuple[Float[Array, "draws moving"], StepInfo]:
        start, chain_key = chain
        return _nuts(whitened, start, chain_key, sampling)

    start_key, chains_key = jax.random.split(key)
    starts = _START_SPREAD * jax.random.normal(start_key, (sampling.chains, size))
    start_heights = jax.vmap(whitened)(starts)
    least_height = density(mode) - _MOST_START_DROP - _MOST_START_DROP_PER_COORDINATE * size
    starts = jnp.where((start_heights > least_height)[:, None], starts, 0.0)

    if sampling.sampler == "nuts":
        keys = jax.random.split(chains_key, sampling.chains)
        # Side by side, every chain waits for the longest trajectory, which only an accelerator makes up for.
        lanes = None if on_cpu() else sampling.chains
        white, info = lax.map(nuts_chain, (starts, keys), batch_size=lanes)
    else:
        white, info = _in_stages(whitened, starts, chains_key, sampling)
    points = mode[None] + product(white.reshape(-1, size), root.T)
    return points.reshape(white.shape), info
