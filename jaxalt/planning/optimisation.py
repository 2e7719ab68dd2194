"""The best plan, by SLSQP on the gradient of the expected information, from several starts."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import to_host
from jaxalt.engine.interpreter.marks import mapped
from jaxalt.engine.numerics.algebra import cholesky, solve_lower
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.planning.choices import Choice, Choices, Setting
from jaxalt.planning.constraints import whole_units
from jaxalt.quantities.contract import Formula
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.lives.information import failure_curve_of
from jaxalt.simulation.plans import Plan, group_names, plan_size
from jaxalt.support.display import show
from jaxalt.support.errors import InputError

# The criterion may have several minima, so the search has several starts. None begins with an empty group.
_STARTS = 12
_LEAST_START = 0.05
# So many different optima, at most, are rounded to whole units.
_MOST_ROUNDED = 4
# The search aims this far above the least failures, so that a plan in rounded numbers still has them.
_SLACK = 1e-4
# A level with fewer than this multiple of the least failures is held back by them.
_TIGHT = 1.01
# This keeps the log of no failures finite.
_TRACE_OF_FAILURES = 1e-12
# This is above any log criterion, so it ranks a plan that misses its limits last.
_INFEASIBLE = 1e6

# SLSQP's first step is the gradient times the square of this share of the box. A longer one would leap to a corner.
_FIRST_REACH = 0.25
# It stops once the log criterion gains less than this, or after so many steps.
_LEAST_GAIN = 1e-10
_MOST_STEPS = 150

# The ridge keeps a useless plan finite, so that the search can leave it.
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
    given_information: Float[np.ndarray, "parameters parameters"] | None
    """That of a test which was already run."""


class TooFewFailures(InputError):
    """No plan within the limits expects the least failures."""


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


class _Slopes(NamedTuple):
    """A trial, and the derivatives that a search needs there."""

    trial: _Trial
    gradient: Float[Array, "choices"]
    surplus: Float[Array, "levels"]
    surplus_gradients: Float[Array, "levels choices"]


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
        whitened = jax.vmap(partial(solve_lower, root))(gradients[:, self.goal.estimated])
        mean_variance = (whitened**2).sum() / len(formulas)
        return jnp.log(mean_variance) / 2

    def measure(self, vector: Float[Array, "choices"]) -> tuple[Float[Array, ""], Float[Array, "levels"]]:
        """The log of the criterion, which is a standard error, and the expected failures at each level."""
        choices = self.choices
        goal = self.goal
        protocol, units = choices.test_at(vector)
        units *= np.array([group.together for group in choices.plan.groups])

        def measure_at(free: Float[Array, "parameters"]) -> tuple[Float[Array, ""], Float[Array, "groups segments"]]:
            expected = design_of(choices.model).expect(protocol, self.failure_curve, free)
            information = (expected.information * units[:, None, None]).sum(axis=0)
            if goal.given_information is not None:
                information += goal.given_information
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

    def slopes(self, vector: Float[Array, "choices"]) -> _Slopes:
        def criterion_and_surplus(point: Array) -> tuple[tuple[Array, Array], tuple[_Trial, Array]]:
            log_criterion, failures = self.measure(point)
            # On the log scale. It is positive where a level has enough failures.
            wanted = self.goal.least_failures * (1 + _SLACK) + _TRACE_OF_FAILURES
            surplus = jnp.log((failures + _TRACE_OF_FAILURES) / wanted)
            return (log_criterion, surplus), (_Trial(point, log_criterion, failures), surplus)

        (gradient, surplus_gradients), (trial, surplus) = jax.jacfwd(criterion_and_surplus, has_aux=True)(vector)
        return _Slopes(trial=trial, gradient=gradient, surplus=surplus, surplus_gradients=surplus_gradients)

    def rank(self, trial: _Trial) -> float:
        """Lower is better. Any plan within the limits comes before any that is not."""
        missing = (self.goal.least_failures - trial.failures).max()
        rank = _INFEASIBLE + missing if missing > 0 else trial.log_criterion
        return float(np.nan_to_num(rank, nan=np.inf))

    def sweep(self, vectors: Float[Array, "points choices"]) -> tuple[_Trial, Setting]:
        def of_one(vector: Array) -> tuple[_Trial, Setting]:
            return _Trial(vector, *self.measure(vector)), self.choices.setting(vector)

        return mapped(of_one, vectors, len(vectors))


class _Search:
    """SLSQP inside the box, with the least failures as its constraints."""

    def __init__(self, problem: _Problem) -> None:
        self._problem = problem
        self._slopes = compiled(problem.slopes)

    def best_from(self, start: Float[np.ndarray, "choices"], moving: Bool[np.ndarray, "choices"]) -> _Trial:
        """The best of all that were tried, since a search may end badly where the criterion has a kink."""
        from scipy.optimize import minimize

        tried: dict[bytes, _Slopes] = {}

        def slopes_at(scaled: Float[np.ndarray, "moving"]) -> _Slopes:
            vector = start.copy()
            vector[moving] = np.clip(np.nan_to_num(scaled) * _FIRST_REACH, 0, 1)
            if vector.tobytes() not in tried:
                tried[vector.tobytes()] = to_host(self._slopes(vector))
            return tried[vector.tobytes()]

        def along_moving(gradients: AnyArray) -> np.ndarray:
            return _FIRST_REACH * np.nan_to_num(gradients, posinf=0, neginf=0)[..., moving]

        def criterion(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            slopes = slopes_at(scaled)
            value = np.nan_to_num(slopes.trial.log_criterion, nan=_INFEASIBLE, posinf=_INFEASIBLE)
            return float(value), along_moving(slopes.gradient)

        enough_failures = {
            "type": "ineq",
            "fun": lambda scaled: np.nan_to_num(slopes_at(scaled).surplus, nan=-_INFEASIBLE),
            "jac": lambda scaled: along_moving(slopes_at(scaled).surplus_gradients),
        }
        first = start[moving] / _FIRST_REACH
        slopes_at(first)
        if moving.any():
            minimize(
                criterion,
                first,
                jac=True,
                method="SLSQP",
                bounds=[(0, 1 / _FIRST_REACH)] * len(first),
                constraints=[enough_failures] if self._problem.goal.least_failures else [],
                options={"ftol": _LEAST_GAIN, "maxiter": _MOST_STEPS},
            )
        return min((slopes.trial for slopes in tried.values()), key=self._problem.rank)


def _roundings(shares: Float[np.ndarray, "groups"], total: int, movable: list[int]) -> Int[np.ndarray, "starts groups"]:
    """The nearest whole allocation, and the nearest of those one unit's move away from it."""
    nearest = whole_units(shares, total)
    neighbours = []
    for receiver, giver in itertools.permutations(movable, 2):
        allocation = nearest.copy()
        allocation[receiver] += 1
        allocation[giver] -= 1
        if allocation.min() >= 0:
            neighbours.append(allocation)
    neighbours.sort(key=lambda allocation: np.abs(allocation - shares * total).sum())
    return np.array([nearest, *neighbours][:_STARTS])


def _too_few_failures(problem: _Problem, failures: Float[AnyArray, "levels"]) -> TooFewFailures:
    plan = problem.choices.plan
    group, segment = problem.level_starts[failures.argmin()]
    place = f"group {group_names(plan)[group]}"
    if problem.choices.levels[group].sum() > 1:
        place += f", step {segment + 1}"
    return TooFewFailures(
        f"least_failures = {problem.goal.least_failures:g} conflicts with the limits on stress, time and units: the "
        f"nearest plan of {plan_size(plan):,} units expects {show(float(failures.min()), 3)} failures in {place}. "
        "Lower it, or allow more units, time or stress."
    )


def _harsher_starts(problem: _Problem, best: _Trial) -> list[Float[np.ndarray, "choices"]]:
    """A group that only just has its failures may do better at the highest stress, but no descent leads there."""
    is_tight = best.failures < problem.goal.least_failures * _TIGHT
    starts = []
    for group in np.unique(problem.level_starts[is_tight, 0]):
        is_its_stress = [choice.kind == "stress" and choice.group == group for choice in problem.choices.entries]
        if any(is_its_stress):
            starts.append(np.where(is_its_stress, 1.0, best.vector))
    return starts


class _WholePlan(NamedTuple):
    trial: _Trial
    allocation: Int[np.ndarray, "groups"]


def _in_whole_units(problem: _Problem, search: _Search, optima: list[_Trial]) -> _WholePlan:
    """The best plan near these optima, which come best first. Rounding never gains, so only an optimum that beats
    the best whole plan so far is worth trying."""
    choices = problem.choices
    total = plan_size(choices.plan)
    is_allocation = np.array([choice.kind == "allocation" for choice in choices.entries])
    movable = [choice.group for choice in choices.entries if choice.kind == "allocation"]
    if not movable:
        return _WholePlan(optima[0], np.array([group.n for group in choices.plan.groups]))

    setting_of = compiled(choices.setting)
    plans: list[_WholePlan] = []
    rounded: set[tuple[int, ...]] = set()
    for optimum in optima:
        if any(problem.rank(plan.trial) <= problem.rank(optimum) for plan in plans) or len(rounded) == _MOST_ROUNDED:
            break
        allocations = _roundings(np.asarray(setting_of(optimum.vector).shares), total, movable)
        # Most starts end at one optimum, with its groups in some order.
        sizes = tuple(sorted(allocations[0]))
        if sizes in rounded:
            continue
        rounded.add(sizes)
        for allocation in allocations:
            start = np.array(optimum.vector)
            start[is_allocation] = allocation[movable] / total
            plans.append(_WholePlan(search.best_from(start, ~is_allocation), allocation))
    return min(plans, key=lambda plan: problem.rank(plan.trial))


def _optima(problem: _Problem, search: _Search, seed: int) -> list[_Trial]:
    """One from each start, with the best first. Their units need not be whole."""
    choices = problem.choices
    starts = np.random.default_rng(seed).uniform(_LEAST_START, 1.0, (_STARTS, len(choices.entries)))
    starts[0] = [choice.start for choice in choices.entries]
    everything = np.ones(len(choices.entries), bool)
    optima = [search.best_from(start, everything) for start in starts]
    optima += [search.best_from(start, everything) for start in _harsher_starts(problem, min(optima, key=problem.rank))]
    return sorted(optima, key=problem.rank)


def best_vector(choices: Choices, goal: Goal, seed: int) -> Float[np.ndarray, "choices"]:
    """Before the units are made whole. If none meets the limits, it is the nearest to them."""
    problem = _Problem(choices, goal)
    return np.asarray(_optima(problem, _Search(problem), seed)[0].vector)


def optimise(choices: Choices, goal: Goal, seed: int) -> Plan:
    """The best plan in whole units."""
    problem = _Problem(choices, goal)
    if not choices.entries:  # A budget has settled all that there was to choose.
        _, failures = to_host(compiled(problem.measure)(np.zeros(0)))
        if failures.min() < goal.least_failures:
            raise _too_few_failures(problem, failures)
        return choices.plan
    search = _Search(problem)
    best = _in_whole_units(problem, search, _optima(problem, search, seed))
    if best.trial.failures.min() < goal.least_failures:
        raise _too_few_failures(problem, best.trial.failures)
    setting = to_host(compiled(choices.setting)(best.trial.vector))
    return choices.plan_at(setting, best.allocation)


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
    if not entries:
        return {}
    problem = _Problem(choices, goal)
    # For each choice, point 0 is the plan itself, and the curve follows.
    vector = np.array([choice.start for choice in entries])
    grid = np.tile(vector, (len(entries), 1 + _CURVE_POINTS, 1))
    for index, choice in enumerate(entries):
        grid[index, 1:, index] = _curve_grid(choices, choice)
    swept = to_host(compiled(problem.sweep)(grid.reshape(-1, len(entries))))
    trials, settings = jax.tree.map(lambda leaf: leaf.reshape(*grid.shape[:2], *leaf.shape[1:]), swept)

    curves = {}
    for index, choice in enumerate(entries):
        values = np.asarray(choices.value_of(index, settings)[index])
        curves[choice.name] = Curve(
            values=values[1:],
            criterion=np.exp(trials.log_criterion[index, 1:]),
            allowed=trials.failures[index, 1:].min(axis=1) >= goal.least_failures,
            chosen=float(values[0]),
        )
    return curves
