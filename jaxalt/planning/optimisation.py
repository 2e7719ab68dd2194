"""The best plan, by gradient descent through the expected information from several starts at once."""

import itertools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import to_host
from jaxalt.engine.numerics.algebra import cholesky
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.planning.choices import Choice, Choices, Setting
from jaxalt.planning.constraints import whole_units
from jaxalt.quantities.contract import Formula
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.lives.information import failure_curve_of
from jaxalt.simulation.plans import Plan, group_names, plan_size
from jaxalt.support.display import show
from jaxalt.support.errors import InputError

# The criterion may have several minima, so the descent has several starts. None begins with an empty group.
_STARTS = 12
_LEAST_START = 0.05
# The multipliers of the augmented Lagrangian are updated after each round of steps.
_ROUNDS = 24
_STEPS_PER_ROUND = 25
_PENALTY = 8.0
# A multiplier would grow without end for a limit that cannot be met.
_GREATEST_MULTIPLIER = 1e3
# The descent aims this far above the least failures, so that it ends on the right side of them.
_SLACK = 1e-3
# This keeps the log of no failures finite.
_TRACE_OF_FAILURES = 1e-12
# This is above any log criterion, so it ranks a plan that misses its limits last.
_INFEASIBLE = 1e6

# First steps, as shares of the box: for the search, and for tuning to whole units. They shrink by the decay in all.
_SEARCH_STEP = 0.05
_TUNING_STEP = 0.01
_STEP_DECAY = 1e-3
# Adam's memory is shorter than usual, since these gradients have no noise to average out.
_GRADIENT_MEMORY = 0.8
_SQUARE_MEMORY = 0.95

# The ridge keeps a useless plan finite, so that the descent can leave it.
_RELATIVE_RIDGE = 1e-12
_ABSOLUTE_RIDGE = 1e-200

_CURVE_POINTS = 41
# A curve takes a group's share of the units from 2% to 98%, since with none the criterion may be infinite.
_CURVE_LEAST_SHARE = 0.02
_CURVE_GREATEST_SHARE = 0.98
_CURVE_SHARE_SPAN = 0.96
# A time with no end to bound it is shown over a quarter of its range, 60% of which lies below the chosen value.
_CURVE_TIME_ZOOM = 4
_CURVE_TIME_BELOW = 0.6


class Goal(NamedTuple):
    """What the best plan minimises, and the failures that it must expect."""

    formulas: list[Formula]
    """The criterion is their mean variance, or without any, the determinant of the covariance."""
    planning: Float[np.ndarray, "parameters"]
    """The unconstrained parameters at which failures are expected."""
    values: Float[np.ndarray, "sets parameters"]
    """Those over which the criterion is averaged."""
    estimated: Int[np.ndarray, "estimated"]
    """The indices of the parameters that are not fixed."""
    least_failures: float


class Curve(NamedTuple):
    """The criterion as one choice moves and the others stay. `allowed` says where the limits are met."""

    values: np.ndarray
    criterion: np.ndarray
    allowed: np.ndarray
    chosen: float


class _Trial(NamedTuple):
    """A vector of choices and how good it is, or a stack of them."""

    vector: Float[Array, "*trials choices"]
    log_criterion: Float[Array, "*trials"]
    failures: Float[Array, "*trials levels"]


class _Descent(NamedTuple):
    vector: Float[Array, "choices"]
    adam_state: Any
    multipliers: Float[Array, "levels"]


class _Problem:
    def __init__(self, choices: Choices, goal: Goal) -> None:
        self.choices = choices
        self.goal = goal
        self.failure_curve = failure_curve_of(choices.plan)
        begins_level = choices.levels
        # The (group, segment) at which each level begins.
        self.level_starts = np.argwhere(begins_level)
        # Each segment counts towards the last level of its group that began at or before it.
        level_of_segment = np.cumsum(begins_level.ravel()).reshape(begins_level.shape) - 1
        has_level = np.cumsum(begins_level, axis=1) > 0
        level = np.arange(len(self.level_starts))[:, None, None]
        self.in_level: Bool[np.ndarray, "levels groups segments"] = (level == level_of_segment) & has_level

    def _log_criterion(
        self, information: Float[Array, "estimated estimated"], free: Float[Array, "parameters"]
    ) -> Float[Array, ""]:
        formulas = self.goal.formulas
        ridge = _RELATIVE_RIDGE * jnp.diagonal(information) + _ABSOLUTE_RIDGE
        root = cholesky(information + jnp.diag(ridge))
        if not formulas:
            return -jnp.log(jnp.diagonal(root)).mean()

        def quantities(point: Float[Array, "parameters"]) -> Float[Array, "formulas"]:
            return jnp.stack([formula(self.choices.model, point) for formula in formulas])

        gradients = jax.jacfwd(quantities)(free)
        whitened = jax.scipy.linalg.solve_triangular(root, gradients.T[self.goal.estimated], lower=True)
        mean_variance = (whitened**2).sum() / len(formulas)
        return jnp.log(mean_variance) / 2

    def measure(self, vector: Float[Array, "choices"]) -> tuple[Float[Array, ""], Float[Array, "levels"]]:
        """The log of the criterion, which is a standard error, and the expected failures at each level."""
        choices = self.choices
        goal = self.goal
        setting = choices.setting(vector)
        protocol = choices.protocol_at(setting)
        units = setting.shares * plan_size(choices.plan)
        units *= np.array([group.together for group in choices.plan.groups])

        def measure_at(free: Float[Array, "parameters"]) -> tuple[Float[Array, ""], Float[Array, "groups segments"]]:
            expected = design_of(choices.model).expect(protocol, self.failure_curve, free)
            information = (expected.information * units[:, None, None]).sum(axis=0)
            information = information[goal.estimated][:, goal.estimated]
            return self._log_criterion(information, free), expected.failures

        # The planning values come first. They give the failures, and the criterion too unless there are priors.
        points = [goal.planning[None]]
        first_in_criterion = 0
        if not np.array_equal(goal.values, goal.planning[None]):
            points.append(goal.values)
            first_in_criterion = 1
        log_criteria, failures_per_unit = jax.vmap(measure_at)(jnp.concatenate(points))
        failures = failures_per_unit[0] * units[:, None]
        failures_by_level = (self.in_level * failures[None]).sum(axis=(1, 2))
        return log_criteria[first_in_criterion:].mean(), failures_by_level

    def shortfall(self, failures: Float[Array, "levels"]) -> Float[Array, "levels"]:
        """On the log scale. It is negative where a level has enough failures."""
        least = self.goal.least_failures
        if not least:
            return jnp.full_like(failures, -1.0)
        return jnp.log(least * (1 + _SLACK)) - jnp.log(failures + _TRACE_OF_FAILURES)

    def descend(
        self, starts: Float[Array, "starts choices"], held: Bool[Array, "choices"], step_size: Float[Array, ""]
    ) -> _Trial:
        """The best trial from each start: Adam inside the box, on an augmented Lagrangian for the least failures."""
        import optax

        steps = _ROUNDS * _STEPS_PER_ROUND
        rate = optax.exponential_decay(1.0, steps, _STEP_DECAY)
        solver = optax.adam(rate, b1=_GRADIENT_MEMORY, b2=_SQUARE_MEMORY)

        def loss(vector: Array, multipliers: Array) -> tuple[Array, tuple[Array, Array]]:
            log_criterion, failures = self.measure(vector)
            pull = jnp.maximum(multipliers + _PENALTY * self.shortfall(failures), 0.0)
            penalty = (pull**2).sum() / (2 * _PENALTY)
            return log_criterion + penalty, (log_criterion, failures)

        def step(state: _Descent, index: Int[Array, ""]) -> tuple[_Descent, _Trial]:
            gradient, (log_criterion, failures) = jax.jacfwd(loss, has_aux=True)(state.vector, state.multipliers)
            gradient = jnp.where(jnp.isfinite(gradient) & ~held, gradient, 0.0)
            update, adam_state = solver.update(gradient, state.adam_state)
            raised = jnp.clip(state.multipliers + _PENALTY * self.shortfall(failures), 0.0, _GREATEST_MULTIPLIER)
            ends_round = index % _STEPS_PER_ROUND == _STEPS_PER_ROUND - 1
            multipliers = jnp.where(ends_round, raised, state.multipliers)
            moved = jnp.clip(state.vector + step_size * update, 0.0, 1.0)
            trial = _Trial(vector=state.vector, log_criterion=log_criterion, failures=failures)
            return _Descent(vector=moved, adam_state=adam_state, multipliers=multipliers), trial

        def descend_from(start: Float[Array, "choices"]) -> _Trial:
            first = _Descent(vector=start, adam_state=solver.init(start), multipliers=jnp.zeros(len(self.level_starts)))
            _, trials = lax.scan(step, first, jnp.arange(steps))
            best = jnp.argmin(self.rank(trials, jnp))
            return jax.tree.map(lambda field: field[best], trials)

        return jax.vmap(descend_from)(starts)

    def rank(self, trials: _Trial, xp: ModuleType = np) -> Float[AnyArray, "trials"]:
        """Lower is better. Any plan within the limits comes before any that is not."""
        missing = xp.maximum(self.goal.least_failures - trials.failures, 0.0).max(axis=-1)
        rank = xp.where(missing > 0, _INFEASIBLE + missing, trials.log_criterion)
        return xp.nan_to_num(rank, nan=np.inf)

    def sweep(
        self, vectors: Float[Array, "points choices"]
    ) -> tuple[Float[Array, "points"], Float[Array, "points levels"], Setting]:
        log_criteria, failures = jax.vmap(self.measure)(vectors)
        return log_criteria, failures, jax.vmap(self.choices.setting)(vectors)


def _roundings(shares: Float[np.ndarray, "groups"], total: int, movable: list[int]) -> Int[np.ndarray, "starts groups"]:
    """The nearest whole allocation, and those one unit's move away from it. They repeat if there are too few."""
    nearest = whole_units(shares, total)
    neighbours = []
    for receiver, giver in itertools.permutations(movable, 2):
        allocation = nearest.copy()
        allocation[receiver] += 1
        allocation[giver] -= 1
        if allocation.min() >= 0:
            neighbours.append(allocation)
    neighbours.sort(key=lambda allocation: np.abs(allocation - shares * total).sum())
    return np.resize([nearest, *neighbours][:_STARTS], (_STARTS, len(shares)))


def _too_few_failures(problem: _Problem, failures: Float[AnyArray, "levels"]) -> InputError:
    plan = problem.choices.plan
    group, segment = problem.level_starts[failures.argmin()]
    place = f"group {group_names(plan)[group]}"
    if problem.choices.levels[group].sum() > 1:
        place += f", step {segment + 1}"
    return InputError(
        f"least_failures = {problem.goal.least_failures:g} conflicts with the limits on stress, time and units: the "
        f"nearest plan of {plan_size(plan):,} units expects {show(float(failures.min()), 3)} failures in {place}. "
        "Lower it, or allow more units, time or stress."
    )


def optimise(choices: Choices, goal: Goal, seed: int) -> Plan:
    """The best plan in whole units."""
    entries = choices.entries
    total = plan_size(choices.plan)
    problem = _Problem(choices, goal)
    descend = compiled(problem.descend, runs_long=True)
    setting_of = compiled(choices.setting)
    is_allocation = np.array([choice.kind == "allocation" for choice in entries])

    starts = np.random.default_rng(seed).uniform(_LEAST_START, 1.0, (_STARTS, len(entries)))
    starts[0] = [choice.start for choice in entries]
    nothing_held = np.zeros_like(is_allocation)
    searched = to_host(descend(starts, nothing_held, _SEARCH_STEP))
    best_vector = searched.vector[problem.rank(searched).argmin()]

    # Each start now holds one whole allocation, and tunes the other choices to it.
    allocations = np.array([[group.n for group in choices.plan.groups]] * _STARTS)
    starts = np.repeat(best_vector[None], _STARTS, axis=0)
    movable = [choice.group for choice in entries if choice.kind == "allocation"]
    if movable:
        allocations = _roundings(np.asarray(setting_of(best_vector).shares), total, movable)
        starts[:, is_allocation] = allocations[:, movable] / total
    tuned = to_host(descend(starts, is_allocation, _TUNING_STEP))
    best = problem.rank(tuned).argmin()
    if tuned.failures[best].min() < goal.least_failures:
        raise _too_few_failures(problem, tuned.failures[best])
    return choices.plan_at(to_host(setting_of(tuned.vector[best])), allocations[best])


def _curve_grid(choices: Choices, choice: Choice) -> Float[np.ndarray, "points"]:
    """The values that the choice's entry of the vector takes along its curve."""
    line = np.linspace(0, 1, _CURVE_POINTS)
    if choice.kind == "allocation":
        total_weight = sum(entry.start for entry in choices.entries if entry.kind == "allocation")
        share = _CURVE_LEAST_SHARE + _CURVE_SHARE_SPAN * line
        share_of_others = _CURVE_GREATEST_SHARE - _CURVE_SHARE_SPAN * line
        return share / share_of_others * (total_weight - choice.start)
    if choice.kind == "times" and choices.stops[choice.group] == np.inf:
        return choice.start + (line - _CURVE_TIME_BELOW) / _CURVE_TIME_ZOOM
    return line


def curves_about(choices: Choices, goal: Goal) -> dict[str, Curve]:
    """The criterion as each choice in turn moves away from its value in the plan."""
    entries = choices.entries
    problem = _Problem(choices, goal)
    # For each choice, point 0 is the plan itself, and the curve follows.
    vector = np.array([choice.start for choice in entries])
    grid = np.tile(vector, (len(entries), 1 + _CURVE_POINTS, 1))
    for index, choice in enumerate(entries):
        grid[index, 1:, index] = _curve_grid(choices, choice)
    log_criteria, failures, settings = to_host(compiled(jax.vmap(problem.sweep))(grid))

    curves = {}
    for index, choice in enumerate(entries):
        values = np.asarray(choices.value_of(index, settings)[index])
        curves[choice.name] = Curve(
            values=values[1:],
            criterion=np.exp(log_criteria[index, 1:]),
            allowed=failures[index, 1:].min(axis=1) >= goal.least_failures,
            chosen=float(values[0]),
        )
    return curves
