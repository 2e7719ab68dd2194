"""A demonstration test: the units or the time that it takes to show a reliability, and the chance of passing it."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.runtime import to_host
from jaxalt.engine.optimise.roots import monotone_root
from jaxalt.fitting.summary.missions import mission_damage
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard, time_at
from jaxalt.model.model import Model
from jaxalt.model.nesting import has_one_population
from jaxalt.model.schedules import use_schedule
from jaxalt.options.cures import VALUE, cure
from jaxalt.quantities.contract import target_of
from jaxalt.quantities.held_profiles import held_warning, past_the_end_warnings
from jaxalt.quantities.life import Reliability
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Stress, as_cycle, as_profile, describe_stress, looks_like_a_cycle
from jaxalt.support.display import Block, Caution, Displayable, Table, counted, percent, show
from jaxalt.support.errors import InputError, listed, require_count, require_number
from jaxalt.support.files import plain
from jaxalt.support.notices import notice

# Products that are so many times less likely to fail at use than the one that only just misses, which comes first.
_IMPROVEMENTS_IN_TABLE = np.array([1, 1.5, 2, 3, 5, 10, 20, 50, 100])
_IMPROVEMENTS_ON_CURVE = np.geomspace(0.4, 100, 55)
# SciPy's binomial takes a count of 32 bits.
_MOST_UNITS = 2**31 - 1
# The intercept is sought this far from 0, since on a plain scale of time it may be as large as a life.
_INTERCEPT_REACH = 1e12


class Demonstration(Displayable):
    """The result of `demonstrate`.

    Attributes:
        units: The number of units to test.
        test_time: How long to test them.
        curve: Two arrays: true reliabilities at use, and the chance of passing with each.
    """

    def __init__(self, document: dict[str, Any], curve: tuple[np.ndarray, np.ndarray], blocks: list[Block]) -> None:
        self.units: int = document["units"]
        self.test_time: float = document["test_time"]
        self.curve = curve
        self._document = document
        self._shown = blocks

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values, for JSON.

        Returns:
            The test, what it shows and assumes, and under "passing" the chance that better products pass.
        """
        return plain(self._document)

    def _blocks(self) -> list[Block]:
        return self._shown


class _OnTest(NamedTuple):
    hazards: Float[Array, "products"]
    """Each product's cumulative hazard by the given time."""
    time: Float[Array, ""]
    """When the first product reaches the given hazard."""


def _products(
    model: BoundModel,
    known: Float[Array, "parameters"],
    is_sought: Bool[Array, "parameters"],
    use: Schedule,
    linked_time: Float[Array, ""],
    hazards: Float[Array, "products"],
) -> Float[Array, "products parameters"]:
    """For each cumulative hazard at use by that time, the unconstrained parameters that give it."""

    def product_with(hazard: Float[Array, ""]) -> Float[Array, "parameters"]:
        def excess(value: Float[Array, ""]) -> Float[Array, ""]:
            free = jnp.where(is_sought, value, known)
            return model.life_at(free, use, hazard[None])[0] - linked_time

        root = monotone_root(excess, jnp.zeros(()), _INTERCEPT_REACH)
        return jnp.where(is_sought, root, known)

    return jax.vmap(product_with)(hazards)


def _on_test(
    model: BoundModel,
    products: Float[Array, "products parameters"],
    test: Schedule,
    time: Float[Array, ""],
    hazard: Float[Array, ""],
) -> _OnTest:
    hazards = jax.vmap(lambda free: cumulative_hazard(model, free, test, time[None])[0])(products)
    return _OnTest(hazards=hazards, time=time_at(model, products[0], test, hazard[None])[0])


_compiled_products = compiled(_products)
_compiled_on_test = compiled(_on_test)


def _known_part(
    model: BoundModel, fixed: Mapping[str, float]
) -> tuple[Float[np.ndarray, "parameters"], Bool[np.ndarray, "parameters"]]:
    """The unconstrained parameters, and a mark on the one that the reliability sets."""
    names = model.parameters.names
    values = {name: model.parameters.free_value(name, value) for name, value in fixed.items()}
    not_fixed = [name for name in names if name not in fixed]
    if not not_fixed:
        raise InputError(f"The reliability to show sets {names[0]}, so do not fix it.")
    sought, *missing = not_fixed
    if missing:
        raise InputError(
            notice(
                "unknown-parameters",
                "A demonstration needs all but {sought} to be known. Give {missing}, as in {fix}.",
                sought=sought,
                missing=listed(missing),
                fix=cure("fix", VALUE, key=missing[0]),
            )
        )
    return np.array([values.get(name, 0.0) for name in names]), np.isin(names, [sought])


def _hazards_at_use(reliability: float) -> Float[np.ndarray, "products"]:
    """The cumulative hazard of each product in the table, and then on the curve."""
    improvements = np.append(_IMPROVEMENTS_IN_TABLE, _IMPROVEMENTS_ON_CURVE)
    # The worst product still has half the reliability to show.
    greatest_chance = (2 - reliability) / 2
    chance_of_failing = np.minimum((1 - reliability) / improvements, greatest_chance)
    return -np.log1p(-chance_of_failing)


def _least_units(allowed: int, chance_of_failing: float, level: float) -> int:
    """The fewest units of which at most `allowed` fail with a chance of at most 1 - `level`."""
    from scipy.special import bdtr

    def is_enough(units: int) -> bool:
        return bool(bdtr(allowed, units, chance_of_failing) <= 1 - level)

    sizes = range(allowed + 1, _MOST_UNITS)
    units = sizes[0] + bisect_left(sizes, True, key=is_enough)
    if units == _MOST_UNITS:
        raise InputError("No number of units is enough in that time. Test for longer, or at a harsher stress.")
    return units


def _answer(model: BoundModel, document: dict[str, Any], test: Stress | None, use: Stress | None) -> str:
    at_test = f" at {describe_stress(test, model.stress_units)}" if model.columns else ""
    at_use = f" at {describe_stress(use, model.stress_units)}" if model.columns else ""
    allowed = document["failures"]
    outcome = f"at most {counted(allowed, 'failure')}" if allowed else "no failure"
    return (
        f"Test {counted(document['units'], 'unit')} for {show(document['test_time'])}{at_test}. "
        f"With {outcome}, that shows a reliability of {percent(document['reliability'])} "
        f"at time {show(document['time'])}{at_use}, with {percent(document['level'])} confidence."
    )


def _passing_table(passing: list[dict[str, float]]) -> Table:
    rows = []
    for product, improvement in zip(passing, _IMPROVEMENTS_IN_TABLE, strict=True):
        chance = "-" if np.isnan(product["chance"]) else f"{product['chance']:.1%}"
        rows.append([product["reliability"], f"{improvement:g}", chance])
    return Table(["true reliability", "times fewer failures", "chance of passing"], rows, labels=0)


def _assumptions(model: BoundModel, fixed: Mapping[str, float]) -> str:
    known = listed(f"{name} = {value:g}" for name, value in fixed.items())
    with_known = f", with {known}" if known else ""
    return f"This assumes {model}{with_known}. The test cannot check that."


@host
def demonstrate(
    model: Model,
    fixed: Mapping[str, float],
    *,
    time: float,
    reliability: float,
    level: float = 0.95,
    use: Stress | None = None,
    test: Stress | None = None,
    failures: int = 0,
    test_time: float | None = None,
    units: int | None = None,
) -> Demonstration:
    """Find the least `units` for a given `test_time`, or the reverse, to show a reliability.

    A product that only just misses the reliability passes the test with a chance of at most 1 - `level`.

    Args:
        model: The model that the units follow. It has one mode, and independent units.
        fixed: The value of every parameter but the intercept.
        time: The age at which the reliability is to hold.
        reliability: The chance of surviving to `time` that is to be shown.
        level: The confidence with which to show it.
        use: The stress in use.
        test: The stress on test.
        failures: The most failures with which the test is passed.
        test_time: How long the test runs. Give this or `units`.
        units: How many units are tested.

    Returns:
        The units and the test time, and the chance that better products pass.

    >>> import jaxalt as alt
    >>> alt.demonstrate(alt.Model(alt.Exponential()), {}, time=1000, reliability=0.9, test_time=1000).units
    29
    """
    from scipy.special import bdtr, betaincinv

    if (test_time is None) == (units is None):
        raise InputError("Give either the test time or the number of units, and the other is found.")
    time = require_number("The time", time, above=0)
    allowed = require_count("failures", failures, least=0)
    level = require_number("The level", level, 0, 1)
    reliability = require_number("The reliability", reliability, 0, 1)
    if not has_one_population(model):
        raise InputError("A demonstration is for the lives of independent units with one mode. Plan one for each.")

    bound = bind_to_plan(model, Plan([Group(1, as_cycle(use), name="use"), Group(1, test, name="test")]))
    test_schedule = use_schedule(bound, test, "The test stress")
    hazards_at_use = _hazards_at_use(reliability)
    linked_time = bound.traits.time_range.link(time, np)
    known, is_sought = _known_part(bound, fixed)
    products = _compiled_products(bound, known, is_sought, use_schedule(bound, use), linked_time, hazards_at_use)
    if np.isnan(products[0]).any():
        raise InputError(f"No such product has a reliability of {reliability:g} at use. Check the fixed values.")

    # One compiled program goes both ways between time and hazard. Each call has a stand-in for the other way.
    if units is not None:
        units = require_count("units", units, least=allowed + 1, most=_MOST_UNITS)
        needed_chance = betaincinv(allowed + 1, units - allowed, level)
        needed_hazard = -np.log1p(-needed_chance)
        test_time = float(_compiled_on_test(bound, products, test_schedule, time, needed_hazard).time)
        if not 0 < test_time < math.inf:
            raise InputError(f"No test time is enough for {counted(units, 'unit')}. Use more, or a harsher stress.")
    test_time = require_number("The test time", test_time, above=0)
    hazards_on_test = to_host(_compiled_on_test(bound, products, test_schedule, test_time, 1.0)).hazards
    chance_of_failing = -np.expm1(-hazards_on_test)
    if units is None:
        units = _least_units(allowed, chance_of_failing[0], level)

    true_reliability = np.exp(-hazards_at_use)
    chance_of_passing = bdtr(allowed, units, chance_of_failing)
    in_table = len(_IMPROVEMENTS_IN_TABLE)
    passing = [{"reliability": true_reliability[row], "chance": chance_of_passing[row]} for row in range(in_table)]
    curve = (true_reliability[in_table:], chance_of_passing[in_table:])

    warnings = past_the_end_warnings(target_of(bound, Reliability(time, use)), reliability)
    if looks_like_a_cycle(as_profile(test), test_time):
        warnings.append(held_warning("test", as_profile(test)))
    document: dict[str, Any] = {
        "units": units,
        "test_time": test_time,
        "failures": allowed,
        "time": time,
        "reliability": reliability,
        "level": level,
        "model": str(bound),
        "fixed": dict(fixed),
        "warnings": warnings,
        "passing": passing,
    }
    damage = mission_damage(bound, np.asarray(products[0]), use, 1 - reliability)
    document |= damage.document
    blocks: list[Block] = [_answer(bound, document, test, use), _passing_table(passing), *damage.blocks]
    blocks.append(_assumptions(bound, fixed))
    blocks += [Caution(warning) for warning in warnings]
    return Demonstration(document, curve, blocks)
