"""Markov chains from blackjax, run in coordinates that make the posterior roughly a standard normal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalt.engine.execution.compiler import on_cpu
from jaxalt.engine.numerics.algebra import cholesky, product, solve_lower, times
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count, unknown
from jaxalt.support.names import SAMPLERS

LogDensity = Callable[[Array], Array]
_STAGES, _FREEDOM = 4, 4


class _State(Protocol):
    """What every state of blackjax has."""

    position: Array
    logdensity: Array


@dataclass(frozen=True)
class Sampling:
    sampler: str = "nuts"
    chains: int = 4
    draws: int = 2000
    warmup: int = 1000

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise unknown("sampler", self.sampler, SAMPLERS)
        require_count("chains", self.chains, most=10_000)
        require_count("draws", self.draws, least=20)
        require_count("warmup", self.warmup, least=20)
        if self.chains * (self.draws + self.warmup) > limits.DRAWS:
            raise InputError(f"The chains would take more than the limit of {limits.DRAWS:,} steps in all. Use fewer.")

    @property
    def hamiltonian(self) -> bool:
        """Only these samplers have an energy, and so can diverge."""
        return self.sampler in ("nuts", "hmc")

    def __str__(self) -> str:
        return f"{self.sampler}, {self.chains} x {self.draws:,} draws after {self.warmup:,} of warm-up"


class StepInfo(NamedTuple):
    """Of each step of a chain. A sampler that is not Hamiltonian has no divergence and no energy."""

    diverged: Array
    energy: Array


def _info(diverged: Array | bool = False, energy: Array | float = jnp.nan) -> StepInfo:
    return StepInfo(jnp.asarray(diverged), jnp.asarray(energy, float))


class _Kernel(NamedTuple):
    """`step(key, state)` gives the next state, the chance that it had to move, and its record."""

    init: Callable[[Array], _State]
    step: Callable[[Array, _State], tuple[_State, Array, StepInfo]]


def _from_blackjax(algorithm: Any) -> _Kernel:
    def step(key: Array, state: _State) -> tuple[_State, Array, StepInfo]:
        following, info = algorithm.step(key, state)
        if not hasattr(info, "energy"):
            return following, info.acceptance_rate, _info()
        # After a rejection, blackjax's energy is that of the proposal and not of the chain.
        energy = jnp.where(
            getattr(info, "is_accepted", True), info.energy, (info.momentum**2).sum() / 2 - state.logdensity
        )
        return following, info.acceptance_rate, _info(info.is_divergent, energy)

    return _Kernel(algorithm.init, step)


def _random_walk(density: LogDensity, size: int, scale: Array) -> _Kernel:
    import blackjax

    sigma = jnp.full(size, scale * 2.38 / size**0.5)
    return _from_blackjax(blackjax.additive_step_random_walk.normal_random_walk(density, sigma))


def _gibbs(density: LogDensity, size: int, scale: Array) -> _Kernel:
    def step(key: Array, state: _State) -> tuple[_State, Array, StepInfo]:
        import blackjax

        def update(state: _State, turn: tuple[Array, Array]) -> tuple[_State, Array]:
            along = blackjax.additive_step_random_walk.normal_random_walk(density, turn[1] * scale * 2.4)
            state, info = along.step(turn[0], state)
            return state, info.acceptance_rate

        state, rates = lax.scan(update, state, (jax.random.split(key, size), jnp.eye(size)))
        return state, rates.mean(), _info()

    return _Kernel(_random_walk(density, size, scale).init, step)


def _independence(density: LogDensity, size: int, scale: Array) -> _Kernel:
    """Student proposals, whose tails are heavier than any posterior's here."""
    import blackjax

    def propose(key: Array) -> Array:
        uniform = jax.random.uniform(key, (size + _FREEDOM // 2,), float, minval=2.0**-53)
        chi_square = -2 * jnp.log(uniform[size:].prod())
        return lax.erf_inv(2 * uniform[:size] - 1) * jnp.sqrt(2 * _FREEDOM / chi_square)

    def log_proposal(origin: _State, proposed: _State) -> Array:
        return -(_FREEDOM + size) / 2 * jnp.log(1 + (proposed.position**2).sum() / _FREEDOM)

    return _from_blackjax(blackjax.irmh(density, propose, log_proposal))


def _hmc(density: LogDensity, size: int, scale: Array) -> _Kernel:
    import blackjax

    def at(step_size: Array) -> _Kernel:
        return _from_blackjax(blackjax.hmc(density, step_size, jnp.ones(size), 3))

    def step(key: Array, state: _State) -> tuple[_State, Array, StepInfo]:
        # Some short steps let the chain into narrow places.
        jitter, key = jax.random.split(key)
        return at(scale * jax.random.uniform(jitter, minval=0.2, maxval=0.9)).step(key, state)

    return _Kernel(at(scale).init, step)


# Each kernel, with the acceptance rate that its scale is tuned to.
_KERNELS = {
    "random-walk": (_random_walk, 0.3),
    "gibbs": (_gibbs, 0.44),
    "independence": (_independence, 0.5),
    "hmc": (_hmc, 0.8),
}


def _run(kernel: _Kernel, state: _State, key: Array, length: int) -> tuple[Array, Array, StepInfo]:
    def step(state: _State, key: Array) -> tuple[_State, tuple[Array, Array, StepInfo]]:
        state, rate, info = kernel.step(key, state)
        return state, (state.position, rate, info)

    return lax.scan(step, state, jax.random.split(key, length))[1]


def _nuts(density: LogDensity, start: Array, key: Array, sampling: Sampling) -> tuple[Array, StepInfo]:
    import blackjax

    tuning_key, key = jax.random.split(key)
    # Few failures give a funnel, whose neck needs short steps.
    tuning = blackjax.window_adaptation(
        blackjax.nuts, density, False, initial_step_size=0.5, target_acceptance_rate=0.98
    )
    (state, settings), _ = tuning.run(tuning_key, start, sampling.warmup)
    positions, _, info = _run(_from_blackjax(blackjax.nuts(density, **settings)), state, key, sampling.draws)
    return positions, info


def _in_stages(density: LogDensity, starts: Array, key: Array, sampling: Sampling) -> tuple[Array, StepInfo]:
    """Each stage of warm-up whitens by all chains' last draws, and tunes the scale. The rest only sample."""
    build, wanted_rate = _KERNELS[sampling.sampler]
    chains, size = starts.shape
    length = -(-sampling.warmup // _STAGES)

    def stage(carry: tuple[Array, ...], turn: tuple[Array, Array]) -> tuple[tuple[Array, ...], tuple[Array, StepInfo]]:
        points, centre, root, scale = carry
        kernel = build(lambda white: density(centre + times(root, white)), size, scale)
        white = jax.vmap(lambda point: solve_lower(root, point - centre))(points)
        path, rate, info = jax.vmap(lambda w, k: _run(kernel, kernel.init(w), k, length))(
            white, jax.random.split(turn[0], chains)
        )
        pooled = path.reshape(-1, size)
        shift = pooled.mean(axis=0)
        scatter = product((pooled - shift[None]).T, pooled - shift[None]) / len(pooled)
        # Few moves say little, so the old estimate keeps some weight.
        trust = rate.sum() / (rate.sum() + 10 * size)
        spread = cholesky(trust * scatter + (1 - trust) * jnp.eye(size))
        tuned = (
            centre + times(root, trust * shift),
            product(root, spread),
            scale * jnp.exp(1.5 * (rate.mean() - wanted_rate)),
        )
        path = (centre[None] + product(pooled, root.T)).reshape(path.shape)
        kept = (jnp.where(turn[1], new, old) for new, old in zip(tuned, carry[1:], strict=True))
        return (path[:, -1], *kept), (path, info)

    count = _STAGES + -(-sampling.draws // length)
    turns = (jax.random.split(key, count), jnp.arange(count) < _STAGES)
    first: tuple[Array, ...] = (starts, jnp.zeros(size), jnp.eye(size), jnp.ones(()))
    results = lax.scan(stage, first, turns)[1]
    return jax.tree.map(
        lambda each: each[_STAGES:].swapaxes(0, 1).reshape(chains, -1, *each.shape[3:])[:, : sampling.draws], results
    )


def run_chains(density: LogDensity, mode: Array, root: Array, key: Array, sampling: Sampling) -> tuple[Array, StepInfo]:
    """Draws, (chains, draws, coordinates), and the record of each. The chains start wider than the posterior."""

    def whitened(white: Array) -> Array:
        return density(mode + times(root, white))

    start_key, key = jax.random.split(key)
    starts = 1.5 * jax.random.normal(start_key, (sampling.chains, len(mode)))
    starts = jnp.where((jax.vmap(whitened)(starts) > density(mode) - 30 - 3 * len(mode))[:, None], starts, 0.0)
    if sampling.sampler == "nuts":
        keys = jax.random.split(key, sampling.chains)
        # Side by side, every chain waits for the longest trajectory, which only an accelerator makes up for.
        lanes = None if on_cpu() else sampling.chains
        white, info = lax.map(
            lambda chain: _nuts(whitened, chain[0], chain[1], sampling), (starts, keys), batch_size=lanes
        )
    else:
        white, info = _in_stages(whitened, starts, key, sampling)
    return (mode[None] + product(white.reshape(-1, len(mode)), root.T)).reshape(white.shape), info
