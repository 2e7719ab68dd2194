"""The best plan, by gradient descent through the expected information from several starts at once."""

import itertools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import to_host
from jaxalt.engine.numerics.algebra import cholesky
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.planning.choices import Choices, Setting
from jaxalt.planning.constraints import whole_units
from jaxalt.quantities.life import Formula
from jaxalt.simulation.information import expect, failure_curve_of
from jaxalt.simulation.plans import Plan, group_names, plan_size
from jaxalt.support.display import show
from jaxalt.support.errors import InputError

_STARTS, _ROUNDS, _STEPS, _PENALTY, _SLACK, _CURVE_POINTS = 12, 24, 25, 8.0, 1e-3, 41


class Goal(NamedTuple):
    """The mean variance of the `formulas` counts, or without any the determinant. The criterion is averaged over
    the rows of `values`, which are free vectors. Failures are expected at `planning`."""

    formulas: list[Formula]
    planning: np.ndarray
    values: np.ndarray
    moving: np.ndarray
    least_failures: float


class Curve(NamedTuple):
    """The criterion as one choice moves and the others stay. `allowed` says where the limits are met."""

    values: np.ndarray
    criterion: np.ndarray
    allowed: np.ndarray
    chosen: float


class _Problem:
    def __init__(self, choices: Choices, goal: Goal) -> None:
        self.choices, self.goal, self.failure_curve = choices, goal, failure_curve_of(choices.plan)
        levels = choices.levels
        self.places = np.argwhere(levels)
        # Each segment counts towards the last level that began at or before it.
        owner = np.cumsum(levels.ravel()).reshape(levels.shape) - 1
        own = np.cumsum(levels, axis=1) > 0
        self.to_levels = (np.arange(len(self.places))[:, None, None] == owner) & own

    def measure(self, vector: Array) -> tuple[Array, Array]:
        """The log of the criterion, which is a standard error, and the expected failures at each level."""
        choices, goal = self.choices, self.goal
        setting = choices.setting(vector)
        protocol, units = choices.protocol_at(setting), setting.shares * plan_size(choices.plan)
        units *= np.array([group.together for group in choices.plan.groups])

        def log_criterion(free: Array) -> tuple[Array, Array]:
            expected = expect(choices.model, protocol, self.failure_curve, free)
            information = (expected.information * units[:, None, None]).sum(axis=0)[goal.moving][:, goal.moving]
            # The ridge keeps a useless plan finite, so that the descent can leave it.
            root = cholesky(information + jnp.diag(1e-12 * jnp.diagonal(information) + 1e-200))
            if not goal.formulas:
                return -jnp.log(jnp.diagonal(root)).mean(), expected.failures
            gradients = jax.jacfwd(lambda at: jnp.stack([each(choices.model, at) for each in goal.formulas]))(free)
            whitened = jax.scipy.linalg.solve_triangular(root, gradients.T[goal.moving], lower=True)
            return jnp.log((whitened**2).sum() / len(goal.formulas)) / 2, expected.failures

        robust = not np.array_equal(goal.values, goal.planning[None])
        values, failures = jax.vmap(log_criterion)(jnp.concatenate([goal.planning[None], *[goal.values] * robust]))
        return values[int(robust) :].mean(), (self.to_levels * (failures[0] * units[:, None])[None]).sum(axis=(1, 2))

    def shortfall(self, failures: Array) -> Array:
        least = self.goal.least_failures
        return jnp.log(least * (1 + _SLACK)) - jnp.log(failures + 1e-12) if least else jnp.full_like(failures, -1.0)

    def descend(self, starts: Array, held: Array, step_size: Array) -> tuple[Array, Array, Array]:
        """Adam inside the box, on an augmented Lagrangian for the least failures."""
        import optax

        solver = optax.adam(optax.exponential_decay(1.0, _ROUNDS * _STEPS, 1e-3), b1=0.8, b2=0.95)

        def loss(vector: Array, multipliers: Array) -> tuple[Array, tuple[Array, Array]]:
            value, failures = self.measure(vector)
            pull = jnp.maximum(multipliers + _PENALTY * self.shortfall(failures), 0.0)
            return value + (pull**2).sum() / (2 * _PENALTY), (value, failures)

        def step(carry: tuple[Array, Any, Array], index: Array) -> tuple[tuple[Array, Any, Array], tuple[Array, ...]]:
            vector, state, multipliers = carry
            gradient, (value, failures) = jax.jacfwd(loss, has_aux=True)(vector, multipliers)
            update, state = solver.update(jnp.where(jnp.isfinite(gradient) & ~held, gradient, 0.0), state)
            raised = jnp.clip(multipliers + _PENALTY * self.shortfall(failures), 0.0, 1e3)
            multipliers = jnp.where(index % _STEPS == _STEPS - 1, raised, multipliers)
            return (jnp.clip(vector + step_size * update, 0.0, 1.0), state, multipliers), (vector, value, failures)

        def one(start: Array) -> tuple[Array, Array, Array]:
            first = (start, solver.init(start), jnp.zeros(len(self.places)))
            vectors, values, failures = lax.scan(step, first, jnp.arange(_ROUNDS * _STEPS))[1]
            best = jnp.argmin(self.rank(values, failures, jnp))
            return vectors[best], values[best], failures[best]

        return jax.vmap(one)(starts)

    def rank(self, values: Numbers, failures: Numbers, xp: ModuleType = np) -> Numbers:
        """Any plan within the limits comes before any that is not."""
        missing = xp.maximum(self.goal.least_failures - failures, 0.0).max(axis=-1)
        return xp.nan_to_num(xp.where(missing > 0, 1e6 + missing, values), nan=np.inf)

    def sweep(self, vectors: Array) -> tuple[Array, Array, Setting]:
        return (*jax.vmap(self.measure)(vectors), jax.vmap(self.choices.setting)(vectors))


def _roundings(shares: np.ndarray, total: int, movable: list[int]) -> np.ndarray:
    """The nearest whole allocation, and those one unit's move away from it."""
    nearest = whole_units(shares, total)
    moves = (np.eye(len(shares), dtype=int)[[to, away]].T @ [1, -1] for to, away in itertools.permutations(movable, 2))
    options = [option for move in moves if (option := nearest + move).min() >= 0]
    options.sort(key=lambda option: np.abs(option - shares * total).sum())
    return np.resize([nearest, *options][:_STARTS], (_STARTS, len(shares)))


def _refuse(problem: _Problem, failures: np.ndarray) -> InputError:
    plan, (group, segment) = problem.choices.plan, problem.places[failures.argmin()]
    place = f"group {group_names(plan)[group]}" + (
        f", step {segment + 1}" if problem.choices.levels[group].sum() > 1 else ""
    )
    return InputError(
        f"least_failures = {problem.goal.least_failures:g} conflicts with the limits on stress, time and units: the "
        f"nearest plan of {plan_size(plan):,} units expects {show(float(failures.min()), 3)} failures in {place}. "
        "Lower it, or allow more units, time or stress."
    )


def optimise(choices: Choices, goal: Goal, seed: int) -> Plan:
    """The best plan in whole units."""
    entries, total, problem = choices.entries, plan_size(choices.plan), _Problem(choices, goal)
    descend, setting = compiled(problem.descend, runs_long=True), compiled(choices.setting)
    shared = np.array([choice.kind == "allocation" for choice in entries])
    starts = np.random.default_rng(seed).uniform(0.05, 1.0, (_STARTS, len(entries)))
    starts[0] = [choice.start for choice in entries]
    vectors, values, failures = to_host(descend(starts, np.zeros_like(shared), 0.05))
    best = vectors[problem.rank(values, failures).argmin()]

    # Each lane now holds one whole allocation, and tunes the other choices to it.
    options = np.array([[group.n for group in choices.plan.groups]] * _STARTS)
    starts = np.repeat(best[None], _STARTS, axis=0)
    if groups := [choice.group for choice in entries if choice.kind == "allocation"]:
        options = _roundings(np.asarray(setting(best).shares), total, groups)
        starts[:, shared] = options[:, groups] / total
    vectors, values, failures = to_host(descend(starts, shared, 0.01))
    lane = problem.rank(values, failures).argmin()
    if failures[lane].min() < goal.least_failures:
        raise _refuse(problem, failures[lane])
    return choices.plan_at(to_host(setting(vectors[lane])), options[lane])


def curves_about(choices: Choices, goal: Goal) -> dict[str, Curve]:
    """The criterion as each choice in turn moves away from the plan's own value."""
    entries, problem = choices.entries, _Problem(choices, goal)
    vector = np.array([choice.start for choice in entries])
    weight = sum(choice.start for choice in entries if choice.kind == "allocation")
    grid = np.tile(vector, (len(entries), 1 + _CURVE_POINTS, 1))
    for index, choice in enumerate(entries):
        line = np.linspace(0, 1, _CURVE_POINTS)
        if choice.kind == "allocation":
            line = (0.02 + 0.96 * line) / (0.98 - 0.96 * line) * (weight - choice.start)
        elif choice.kind == "times" and choices.stops[choice.group] == np.inf:
            line = choice.start + (line - 0.6) / 4
        grid[index, 1:, index] = line
    values, failures, settings = to_host(compiled(jax.vmap(problem.sweep))(grid))
    curves = {}
    for index, choice in enumerate(entries):
        own, allowed = choices.value_of(index, settings)[index], failures[index, 1:].min(axis=1) >= goal.least_failures
        curves[choice.name] = Curve(own[1:], np.exp(values[index, 1:]), allowed, float(own[0]))
    return curves
